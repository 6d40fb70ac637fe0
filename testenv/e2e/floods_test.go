package e2e

import (
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/flood"
	"github.com/shortstop-dns/shortstop/testenv/need"
)

// The limits are so low that a light flood passes them.
func TestFloodsSpareCachedNamesAndLeaveNothingHeld(t *testing.T) {
	need.Root(t)
	t.Parallel()
	small := testenv.Config{
		"cache": testenv.Config{"size": "256KiB"}, "rate_limit": testenv.Config{"max_buckets": 100},
		"tcp_timeout": 2,
	}
	for n, f := range flood.All {
		mode := []string{"native", "off"}[n%2]
		t.Run(f.Name+" with XDP "+mode, func(t *testing.T) {
			t.Parallel()
			f.Rate = min(f.Rate, 1000)
			got, err := f.Run(t.Context(), flood.Options{Limit: testenv.WaitTimeout, Tries: 10, Config: testenv.XDP(mode).With(small)})
			if err != nil {
				t.Errorf("%v\n%+v", err, got)
			}
		})
	}
}
