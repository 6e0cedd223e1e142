// Contends, and prints the nanoseconds that its block profile has for each kind of wait.
package main

import (
	"bytes"
	"fmt"
	"runtime"
	"runtime/pprof"
	"strings"
	"sync"
	"time"
)

var (
	guard sync.Mutex
	table sync.RWMutex
	queue = make(chan int)
)

func post() {
	guard.Lock() // site: mutex
	time.Sleep(2 * time.Millisecond)
	guard.Unlock()
}

func rebuild() {
	table.Lock()
	time.Sleep(5 * time.Millisecond)
	table.Unlock()
	queue <- 1
}

func lookUp() {
	time.Sleep(time.Millisecond)
	table.RLock() // site: rwmutex
	table.RUnlock()
}

func consume() {
	<-queue // site: channel
}

func main() {
	runtime.SetBlockProfileRate(1)
	var all sync.WaitGroup
	for _, work := range []func(){post, post, post, rebuild, lookUp, consume} {
		all.Add(1)
		go func(work func()) {
			for i := 0; i < 100; i++ {
				work()
			}
			all.Done()
		}(work)
	}
	all.Wait()
	var profile bytes.Buffer
	pprof.Lookup("block").WriteTo(&profile, 1)
	var rate float64
	_, rest, _ := strings.Cut(profile.String(), "cycles/second=")
	fmt.Sscan(rest, &rate)
	_, rest, _ = strings.Cut(rest, "\n")
	for _, function := range []string{"main.post", "main.lookUp", "main.consume"} {
		var sum, cycles float64
		for _, record := range strings.Split(rest, "\n\n") {
			if fmt.Sscan(record, &cycles); strings.Contains(record, function+"+") {
				sum += cycles
			}
		}
		fmt.Printf("%.0f\n", sum/rate*1e9)
	}
}
