package api

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

func describeNTA(nta store.NTA) control.NTA {
	return control.NTA{Zone: nta.Zone.String(), Expires: nta.Expires.UTC()}
}

func (s *service) ntas() []control.NTA { return convert(s.engine.Routes.Current().NTAs(), describeNTA) }

func (s *service) listNTAs(*http.Request) (any, error) { return s.ntas(), nil }

func (s *service) addNTA(r *http.Request, zone wire.Name) (any, error) {
	wanted, err := decode[control.NewNTA](r)
	if err != nil {
		return nil, err
	} else if zone.Label() == "*" {
		return nil, fmt.Errorf(`%s: leave out the "*."; the names below are included`, zone)
	}
	seconds := max(min(wanted.Seconds, math.MaxInt32), math.MinInt32)
	nta, err := s.engine.AddNTA(zone, cmp.Or(time.Duration(seconds)*time.Second, time.Hour))
	return describeNTA(nta), err
}

func (s *service) deleteNTA(_ *http.Request, zone wire.Name) (any, error) {
	return nil, s.engine.DeleteNTA(zone)
}
