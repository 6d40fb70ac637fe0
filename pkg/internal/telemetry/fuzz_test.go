package telemetry

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// FuzzRestore holds that statistics are refused whole, or can be added to, shown, saved and restored again.
func FuzzRestore(f *testing.F) {
	text, err := os.ReadFile("testdata/v1.json")
	testenv.Check(f, err)
	f.Add(text)
	f.Add([]byte(`{"names":[{"key":"A.b","queries":1},{"key":"a.b.","queries":2}],"day":[{"time":"2000-01-01T00:00:00Z","p50_ms":1.5}]}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		stored := bytes.NewBuffer([]byte{stateVersion})
		zip, _ := gzip.NewWriterLevel(stored, gzip.NoCompression) // fails only for a bad level
		if _, err := zip.Write(text); errors.Join(err, zip.Close()) != nil {
			t.Fatal(err)
		}
		withRig(t, func(t *testing.T, r *rig) {
			empty := r.Report(MaxRows)
			if r.Restore(stored.Bytes()) != nil {
				if got := r.Report(MaxRows); !reflect.DeepEqual(got, empty) {
					t.Errorf("refused statistics left %+v", got)
				}
				return
			}
			r.Answered(event("10.0.0.1", "a.b", querylog.Upstream, wire.NoError))
			time.Sleep(time.Second)
			next := newRecorder()
			testenv.Check(t, next.Restore(saved(t, r.Recorder)))
			if got, want := shown(t, next), shown(t, r.Recorder); got != want {
				t.Errorf("restored\n%s, want\n%s", got, want)
			}
		})
	})
}

func shown(t *testing.T, r *Recorder) string {
	t.Helper()
	text, err := json.Marshal([]any{r.Report(MaxRows), r.Series(time.Hour)})
	testenv.Check(t, err)
	return string(text)
}
