// Times Viper, koanf and crypt on the files that the Rust benchmarks wrote.
//
// Usage: peers local|crypt DIR
package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sort"
	"strings"
	"time"

	"github.com/knadh/koanf"
	"github.com/knadh/koanf/parsers/json"
	"github.com/knadh/koanf/providers/rawbytes"
	"github.com/spf13/viper"
	"github.com/xordataexchange/crypt/encoding/secconf"
)

const key = "section12.group7.key13"
const absentKey = "section12.group7.absent"

func check(err error) {
	if err != nil {
		panic(err)
	}
}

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

func read(name string) []byte {
	content, err := os.ReadFile(filepath.Join(os.Args[2], name))
	check(err)
	return content
}

// Prints the median of seven rounds, after a warm-up.
func measure(work, who string, calls int, unit string, run func()) {
	var rounds []float64
	for round := 0; round < 8; round++ {
		runtime.GC()
		started := time.Now()
		for call := 0; call < calls; call++ {
			run()
		}
		rounds = append(rounds, float64(time.Since(started).Nanoseconds())/float64(calls))
	}
	sort.Float64s(rounds[1:])
	fmt.Printf("%-22s %-38s %9.1f %s\n", work, who, rounds[4]/map[string]float64{"ns": 1, "µs": 1e3, "ms": 1e6}[unit], unit)
}

func main() {
	if os.Args[1] == "crypt" {
		keyring, value := read("secret"), read("value")
		measure("encrypted update", "Go's crypt, Rsa", 20, "µs", func() {
			_, err := secconf.Decode(value, bytes.NewReader(keyring))
			check(err)
		})
		return
	}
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
