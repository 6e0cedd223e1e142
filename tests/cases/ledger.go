// ledger sync|mutex|idle
package main

import (
	"os"
	"sync"
	"time"
)

var guard sync.Mutex

//go:noinline
func post() {
	guard.Lock()
	defer guard.Unlock()
	for began := time.Now(); time.Since(began) < 2*time.Millisecond; {
	}
}

//go:noinline
func commit(file *os.File) {
	file.WriteAt(make([]byte, 1<<16), 0)
	file.Sync()
}

func forever(work func()) {
	for {
		work()
	}
}

func main() {
	switch os.Args[1] {
	case "sync":
		file, _ := os.Create("ledger.wal")
		go forever(func() { commit(file) })
	case "mutex":
		for i := 0; i < 8; i++ {
			go forever(post)
		}
	}
	time.Sleep(2 * time.Second)
}
