// Two goroutines fight over a lock while a third writes 50 blocks of 1,000 bytes.
package main

import (
	"fmt"
	"os"
	"sync"
	"time"
)

func main() {
	var lock sync.Mutex
	var group sync.WaitGroup
	for i := 0; i < 2; i++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for j := 0; j < 10; j++ {
				lock.Lock()
				time.Sleep(10 * time.Millisecond)
				lock.Unlock()
			}
		}()
	}
	out, _ := os.Create("out")
	for i := 0; i < 50; i++ {
		out.Write(make([]byte, 1000)) // site: write
	}
	out.Sync()
	group.Wait()
	fmt.Println("done")
}
