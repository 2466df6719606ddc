// Racy has a data race, says so, and waits to be killed.
package main

import (
	"fmt"
	"sync"
	"time"
)

func main() {
	var count int
	var writers sync.WaitGroup
	for range 2 {
		writers.Go(func() {
			time.Sleep(10 * time.Millisecond)
			count++
		})
	}
	writers.Wait()
	fmt.Println("raced", count)
	time.Sleep(time.Minute)
}
