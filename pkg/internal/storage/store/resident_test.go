package store

import (
	"os"
	"regexp"
	"testing"
)

func TestPagesThatWereReadDoNotStayMapped(t *testing.T) {
	path := tempPath(t)
	c, _ := openCache(t, path, CacheOptions{})
	add(c, numbered(10_000))
	ok(t, c.Close())
	c, _ = openCache(t, path, CacheOptions{})
	equal(t, loaded(t, c), numbered(10_000))

	c.mu.Lock() // the writer reads pages too
	defer c.mu.Unlock()
	resident := regexp.MustCompile(`(?s)` + regexp.QuoteMeta(path) + `\n.*?Rss: +(\d+)`).FindSubmatch(must(os.ReadFile("/proc/self/smaps")))
	if resident == nil {
		t.Fatal("the file is not mapped")
	}
	equal(t, string(resident[1]), "0")
}
