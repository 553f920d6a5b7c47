// Goroutines make garbage while the collector runs. Prints the order in which they ended, and a map's keys.
package main

import (
	"fmt"
	"runtime"
)

type node struct {
	next *node
	pad  [120]byte
}

func main() {
	ended := make(chan int)
	for id := 0; id < 4; id++ {
		go func(id int) {
			for round := 0; round < 2; round++ {
				var list *node
				for i := 0; i < 1000; i++ {
					list = &node{next: list}
				}
				runtime.GC()
				runtime.KeepAlive(list)
			}
			ended <- id
		}(id)
	}
	for id := 0; id < 4; id++ {
		fmt.Print(<-ended)
	}
	for key := range map[int]bool{1: true, 2: true, 3: true, 4: true, 5: true, 6: true, 7: true, 8: true, 9: true} {
		fmt.Print(" ", key)
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	fmt.Println(" collected:", stats.NumGC > 1)
}
