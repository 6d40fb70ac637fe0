package store

import (
	"os"
	"testing"
	"testing/synctest"
	"time"
)

func TestThresholdOfZeroCompactsAnyFreePages(t *testing.T) {
	for threshold, want := range map[float64]bool{0: true, 0.5: false} {
		synctest.Test(t, func(t *testing.T) {
			path := tempPath(t)
			c, _ := openCache(t, path, CacheOptions{CompactThreshold: threshold, CompactInterval: 10 * time.Second})
			before := must(os.Stat(path))
			pad(c, 2<<20) // each commit frees a few pages
			time.Sleep(15 * time.Second)
			equal(t, !os.SameFile(before, must(os.Stat(path))), want)
		})
	}
}
