// The stopwatch of both programs. Each takes the folder that the Rust benchmarks wrote to.
package main

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sort"
	"time"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func read(name string) []byte {
	content, err := os.ReadFile(filepath.Join(os.Args[1], name))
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
