package fastpath

import (
	"fmt"
	"testing"
)

// A change here costs every upgrade its kernel cache, so it must be meant.
func TestFingerprintIsStable(t *testing.T) {
	if got := fmt.Sprintf("%x", fingerprintOf([]byte("settings"))); got != "0568e6c13e43dd8ed21b707576736b28a856c465efbb7c0013be16c778164b6d" {
		t.Errorf("got %s", got)
	}
}
