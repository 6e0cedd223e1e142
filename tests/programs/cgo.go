// Goroutines take a pthread mutex 400 times, while their stacks grow and move.
package main

/*
#include <pthread.h>
pthread_mutex_t c_lock = PTHREAD_MUTEX_INITIALIZER;
long total;
void add(long n) { pthread_mutex_lock(&c_lock); total += n; pthread_mutex_unlock(&c_lock); }
*/
import "C"

import (
	"fmt"
	"runtime"
	"sync"
)

func descend(depth int) int {
	var ballast [256]int
	if depth > 0 {
		ballast[depth] = descend(depth - 1)
		C.add(C.long(depth))
	}
	return ballast[depth]
}

func main() {
	var group sync.WaitGroup
	for i := 0; i < 4; i++ {
		group.Add(1)
		go func() {
			defer group.Done()
			descend(100)
			runtime.GC()
		}()
	}
	group.Wait()
	fmt.Println(C.total)
}
