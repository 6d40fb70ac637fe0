package edit

import "testing"

// LimitRecords lowers the bound on all zones for one test.
func LimitRecords(t *testing.T, records int) {
	usual := maxTotal
	t.Cleanup(func() { maxTotal = usual })
	maxTotal.records = records
}
