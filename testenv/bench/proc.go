package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A core is a CPU's number.
type core int

// chooseCores returns the first CPU that we may use, and the last that is not its hyperthread.
func chooseCores() (client, server core, err error) {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return 0, 0, err
	}
	var cores []core
	for cpu := 0; len(cores) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			cores = append(cores, core(cpu))
		}
	}
	if len(cores) < 2 {
		return 0, 0, errors.New("the client and the server need a CPU each, and there is only one")
	}
	client, server = cores[0], cores[1]
	for _, c := range cores[1:] {
		if c.siblings() != client.siblings() {
			server = c
		}
	}
	return client, server, nil
}

func (c core) siblings() string {
	list, _ := os.ReadFile(fmt.Sprintf("/sys/devices/system/cpu/cpu%d/topology/thread_siblings_list", c))
	return string(list)
}

func (c core) set() *unix.CPUSet {
	var set unix.CPUSet
	set.Set(int(c))
	return &set
}

// pin moves a thread to the core.
func (c core) pin(thread int) error {
	if err := unix.SchedSetaffinity(thread, c.set()); err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("pin thread %d to CPU %d: %w", thread, c, err)
	}
	return nil
}

// pinProcess moves all our threads, in two rounds for those started during the first.
func (c core) pinProcess() (err error) {
	for range 2 {
		for _, thread := range numbersIn("/proc/self/task") {
			err = errors.Join(err, c.pin(thread))
		}
	}
	return err
}

// idle returns how long the core has been idle since boot. A tickless kernel
// measures this, while it only samples the kinds of busy time.
func (c core) idle() (time.Duration, error) {
	line, err := testenv.ProcField("/proc/stat", fmt.Sprintf("cpu%d ", c))
	if err != nil {
		return 0, err
	}
	var user, nice, system, idle, waiting int64 // in hundredths of a second
	_, err = fmt.Sscan(line, &user, &nice, &system, &idle, &waiting)
	return time.Duration(idle+waiting) * 10 * time.Millisecond, err
}

// napiThreads returns the receive threads of the devices whose names start with device.
func napiThreads(device string) (threads []int) {
	for _, pid := range numbersIn("/proc") {
		name, _ := os.ReadFile(filepath.Join("/proc", strconv.Itoa(pid), "comm")) // it may have ended
		if strings.HasPrefix(string(name), "napi/"+device) {
			threads = append(threads, pid)
		}
	}
	return threads
}

func numbersIn(dir string) (numbers []int) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if n, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}
