// Times what Viper does with each encrypted value. crypt parses the keyring each time.
package main

import (
	"bytes"
	"runtime"

	"github.com/xordataexchange/crypt/encoding/secconf"
)

func main() {
	keyring, value := read("secret"), read("value")
	measure("encrypted update", "Go's crypt, Rsa, "+runtime.Version(), 20, "µs", func() {
		_, err := secconf.Decode(value, bytes.NewReader(keyring))
		check(err)
	})
}
