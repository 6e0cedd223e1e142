// Nearly all of its time is in the vDSO, which Go calls on the thread's own stack.
package main

import "time"

//go:noinline
func watch() {
	for began := time.Now(); time.Since(began) < time.Second; {
	}
}

func main() {
	watch()
}
