package async

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestPassesTakeTurnsAndNoWakeUpIsLost(t *testing.T) {
	var serial Serial
	var inPass atomic.Bool
	var events atomic.Int64
	seen := int64(0)
	var wakers sync.WaitGroup
	for range 4 {
		wakers.Go(func() {
			for range 10_000 {
				events.Add(1)
				serial.Run(func() {
					if inPass.Swap(true) {
						t.Error("two passes at once")
					}
					seen = events.Load()
					inPass.Store(false)
				})
			}
		})
	}
	if wakers.Wait(); seen != events.Load() {
		t.Errorf("the last pass saw %d of %d events", seen, events.Load())
	}
}

func TestAlarmWakesForEachMomentInTurn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var alarm Alarm
		start, signal := time.Now(), NewSignal()
		moments := []time.Duration{2 * time.Second, time.Second, 3 * time.Second}
		for want := time.Second; want <= 3*time.Second; want += time.Second {
			for _, at := range moments {
				if ahead := alarm.Before(time.Now(), start.Add(at), signal); ahead != (at >= want) {
					t.Errorf("after %v, %v lies ahead: %v", time.Since(start), at, ahead)
				}
			}
			if <-signal; time.Since(start) != want {
				t.Fatalf("woken after %v, want %v", time.Since(start), want)
			}
		}
	})
}
