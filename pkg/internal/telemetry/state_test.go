package telemetry

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/telemetry/querylog"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
	"github.com/shortstop-dns/shortstop/testenv"
)

// saved returns what Save writes, or nil.
func saved(t *testing.T, r *Recorder) (state []byte) {
	t.Helper()
	testenv.Check(t, r.Save(func(data []byte) error { state = data; return nil }))
	return state
}

func (r *rig) someTraffic() {
	r.Answered(event("2001:db8::1", `odd\010\255\.name.example`, querylog.Upstream, wire.NoError))
	r.Answered(event("10.0.0.1", ".", querylog.Local, wire.Refused))
	blocked := event("10.0.0.1", "ads.example", querylog.Cache, wire.NXDomain)
	blocked.Route = wire.RouteBlock
	r.hit(blocked)
	r.kernelHits.Add(1)
	r.reportHit("10.0.0.1", "ads.example")
	r.Dropped()
	time.Sleep(time.Second)
}

func TestStatisticsSurviveARestart(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.someTraffic()
		full := errors.New("disk full")
		if err := r.Save(func([]byte) error { return full }); !errors.Is(err, full) {
			t.Fatalf("Save returned %v", err)
		}
		next := newRecorder()
		testenv.Check(t, next.Restore(saved(t, r.Recorder)))
		if got, want := next.Report(MaxRows), r.Report(MaxRows); !reflect.DeepEqual(got, want) {
			t.Errorf("restored %+v, want %+v", got, want)
		}
		if got, want := next.Series(time.Hour), r.Series(time.Hour); !reflect.DeepEqual(got, want) {
			t.Errorf("restored %+v, want %+v", got, want)
		}
		if live := next.Live().Counts; live != (control.Counts{}) {
			t.Errorf("the new process claims %+v", live)
		}
		if saved(t, r.Recorder) != nil {
			t.Error("statistics that have not changed were written again")
		}
	})
}

// The files in testdata are never to change: every release must read them.
func TestVersion1IsRead(t *testing.T) {
	data, errData := os.ReadFile("testdata/v1.bin")
	want, errWant := os.ReadFile("testdata/v1.json")
	var expected state
	decoder := json.NewDecoder(bytes.NewReader(want))
	decoder.DisallowUnknownFields()
	r := newRecorder()
	testenv.Check(t, errors.Join(errData, errWant, decoder.Decode(&expected), r.Restore(data)))
	if got := (state{r.Report(MaxRows), r.coarse.points}); !reflect.DeepEqual(got, expected) {
		t.Errorf("read %+v, want %+v", got, expected)
	}
	data[0]++
	if err := newRecorder().Restore(data); !errors.Is(err, ErrNewer) {
		t.Errorf("a later version gave %v", err)
	}
	data[0]--
	for size := 1; size < len(data); size++ {
		if r := newRecorder(); r.Restore(data[:size]) == nil || r.Report(1).Total.Queries != 0 {
			t.Fatalf("the first %d bytes were accepted", size)
		}
	}
}

func TestRetention(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		r.SetRetention(10 * time.Minute)
		r.someTraffic()
		time.Sleep(6 * time.Minute)
		r.hit(event("10.0.0.9", "late.example", querylog.Cache, wire.NoError))
		saved(t, r.Recorder)
		time.Sleep(6 * time.Minute)

		next := newRecorder()
		testenv.Check(t, next.Restore(saved(t, r.Recorder)))
		report := next.Report(MaxRows)
		expectRows(t, report.Clients, "10.0.0.9 1")
		expectRows(t, report.Names, "late.example. 1")
		expectRows(t, report.Zones, "late.example. 1")
		expectRows(t, report.Upstreams)
		if points := next.Series(time.Hour).Points; len(points) != 11 { // ten minutes touch eleven steps
			t.Errorf("%d points are kept", len(points))
		}
		time.Sleep(6 * time.Minute)
		if total := r.Report(0).Total; total != (control.StatsRow{}) {
			t.Errorf("the totals are still %+v", total)
		}
	})
}
