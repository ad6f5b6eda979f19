// Times Viper and koanf.
package main

import (
	"bytes"
	"strings"

	"github.com/knadh/koanf"
	"github.com/knadh/koanf/parsers/json"
	"github.com/knadh/koanf/providers/rawbytes"
	"github.com/spf13/viper"
)

const key = "section12.group7.key13"
const absentKey = "section12.group7.absent"

func require(isRight bool) {
	if !isRight {
		panic("a wrong value was read")
	}
}

func expect(found int) {
	require(found == 3013)
}

// Each call reads the next of the keys.
func inTurn(keys []string, get func(string) int) func() {
	turn := 0
	return func() {
		require(get(keys[turn]) > 1000)
		turn = (turn + 1) % len(keys)
	}
}

func main() {
	layers := [][]byte{read("0.json"), read("1.json"), read("2.json")}
	var k *koanf.Koanf
	var v *viper.Viper
	measure("load three layers", "koanf", 1, "ms", func() {
		k = koanf.New(".")
		for _, layer := range layers {
			check(k.Load(rawbytes.Provider(layer), json.Parser()))
		}
		expect(k.Int(key))
	})
	measure("load three layers", "Viper", 1, "ms", func() {
		v = viper.New()
		v.SetConfigType("json")
		for _, layer := range layers {
			check(v.MergeConfig(bytes.NewReader(layer)))
		}
		expect(v.GetInt(key))
	})
	measure("read one key", "koanf", 1000000, "ns", func() { expect(k.Int(key)) })
	measure("read one key", "Viper", 200000, "ns", func() { expect(v.GetInt(key)) })

	k, v = koanf.New("."), viper.New()
	v.SetConfigType("json")
	check(k.Load(rawbytes.Provider(read("mixed.json")), json.Parser()))
	check(v.ReadConfig(bytes.NewReader(read("mixed.json"))))
	for _, count := range []string{"300", "5000"} {
		keys := strings.Split(string(read(count+".keys")), "\n")
		measure("read "+count+" keys", "koanf", 300000, "ns", inTurn(keys, k.Int))
		measure("read "+count+" keys", "Viper", 60000, "ns", inTurn(keys, v.GetInt))
	}
	measure("default, absent key", "koanf", 1000000, "ns", func() { require(!k.Exists(absentKey)) })
	measure("default, absent key", "Viper", 100000, "ns", func() { require(!v.IsSet(absentKey)) })
}
