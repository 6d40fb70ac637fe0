package config

import "testing"

func TestMaxInflightFollowsASmallCacheUnlessSet(t *testing.T) {
	for text, want := range map[string]int{
		`{}`:                           4096,
		`{"cache": {"size": "1GiB"}}`:  4096,
		`{"cache": {"size": "4MiB"}}`:  768,
		`{"cache": {"size": "48MiB"}}`: 1536,
		`{"cache": {"size": "64KiB"}, "max_inflight": 5000}`: 5000,
	} {
		if got := mustParse(t, text).MaxInflight; got != want {
			t.Errorf("%s: got %d, want %d", text, got, want)
		}
	}
}

func TestKernelCacheFollowsASmallCacheUnlessSet(t *testing.T) {
	for text, want := range map[string]int{
		`{}`:                          131072,
		`{"cache": {"size": "1GiB"}}`: 131072,
		`{"cache": {"size": "4MiB"}}`: 16384,
		`{"cache": {"size": "4MiB"}, "xdp": {"cache_entries": 500000}}`: 500000,
	} {
		if got := mustParse(t, text).XDP.CacheEntries; got != want {
			t.Errorf("%s: got %d, want %d", text, got, want)
		}
	}
}
