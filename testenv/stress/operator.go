package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
)

// These faults are an operator's changes. They fall on a zone that the load never
// asks for, so they excuse nothing, and each must show in the very next answer.
const (
	operatedZone = "operated.example." // is bogus upstream
	operatedName = "www." + operatedZone
	publicAddr   = "192.0.2.1"
)

var operatedIsBogus = expectation{rcode: dns.RcodeServerFailure}

// operate makes a change, and asks twice so that the kernel has the answer before the next.
func (s *soak) operate(change func(context.Context) error, want expectation) error {
	if err := withTimeout(change); err != nil {
		return err
	}
	want.name, want.qtype, want.upstream = operatedName, dns.TypeA, want.data == publicAddr
	for range 2 {
		s.ask(want, transport{})
		time.Sleep(s.hold / 50)
	}
	return nil
}

func (s *soak) reloadWith(config testenv.Config) func(context.Context) error {
	return func(ctx context.Context) error {
		if err := s.daemon.Configure(config); err != nil {
			return err
		}
		_, err := s.writer.client.Reload(ctx)
		return err
	}
}

func (s *soak) reloadEachKind() error {
	const localAddr = "192.0.2.78"
	inZone := func(value any) testenv.Config { return testenv.Config{operatedZone: value} }
	group := testenv.Config{"servers": s.Tree.ServerOf(operatedZone).Addrs}
	public, local := expectation{data: publicAddr}, expectation{data: localAddr}
	for _, c := range []struct {
		key     string
		on, off any
		want    expectation
	}{
		{"forward_zones", inZone(group), inZone(nil), public},
		{"stub_zones", inZone(group), nil, public},
		{"forward_rules", []testenv.Config{group.With(testenv.Config{"match": operatedName})}, nil, public},
		{"insecure_zones", []string{operatedZone}, nil, public},
		{"cache", testenv.Config{"rules": inZone(testenv.Config{"max_ttl": 10})}, testenv.Config{"rules": nil}, operatedIsBogus},
		{"zones", inZone(testenv.Config{"records": []string{"www A " + localAddr}}), nil, local},
		{"local_records", []string{printerRecord, operatedName + " A " + localAddr}, []string{printerRecord}, local},
	} {
		err := errors.Join(s.operate(s.reloadWith(testenv.Config{c.key: c.on}), c.want), s.operate(s.reloadWith(testenv.Config{c.key: c.off}), operatedIsBogus))
		if err != nil {
			return fmt.Errorf("%s: %w", c.key, err)
		}
	}
	return s.operate(s.reloadWith(nil), operatedIsBogus)
}

func (s *soak) editList() error {
	list := func(text string) func(context.Context) error {
		return func(ctx context.Context) error {
			return errors.Join(s.daemon.WriteFile(listFile, listRule+text), s.reloadWith(nil)(ctx))
		}
	}
	return errors.Join(s.operate(list(operatedName[:len(operatedName)-1]), expectation{rcode: dns.RcodeNameError}), s.operate(list(""), operatedIsBogus))
}

func (s *soak) editRecords() error {
	client, absent := s.writer.client, expectation{rcode: dns.RcodeNameError}
	err := s.operate(func(ctx context.Context) error {
		_, err := client.AddZone(ctx, control.NewZone{Name: operatedZone})
		return err
	}, absent)
	for n := 0; n < 10 && err == nil; n++ {
		owner := pick(s.random, "www", "*")
		err = errors.Join(s.operate(func(ctx context.Context) error {
			_, err := client.AddRecords(ctx, operatedZone, control.NewRecords{Records: []string{owner + " 300 A " + numbered(n)}})
			return err
		}, expectation{data: numbered(n)}), s.operate(func(ctx context.Context) error {
			_, err := client.DeleteRecords(ctx, operatedZone, control.RecordFilter{Name: owner})
			return err
		}, absent))
	}
	return errors.Join(err, s.operate(func(ctx context.Context) error { return client.DeleteZone(ctx, operatedZone) }, operatedIsBogus))
}

// dumpUnderNTA loads what was fetched under a negative trust anchor after that has gone.
func (s *soak) dumpUnderNTA() error {
	client, public := s.writer.client, expectation{data: publicAddr}
	var dump bytes.Buffer
	return errors.Join(
		s.operate(func(ctx context.Context) error {
			_, err := client.AddNTA(ctx, operatedZone, control.NewNTA{})
			return err
		}, public),
		s.operate(func(ctx context.Context) error { return client.DumpCache(ctx, &dump) }, public),
		s.operate(func(ctx context.Context) error { return client.DeleteNTA(ctx, operatedZone) }, operatedIsBogus),
		s.operate(func(ctx context.Context) error {
			_, err := client.LoadCache(ctx, &dump)
			return err
		}, operatedIsBogus))
}

// changeAll is one fault, so that the others keep their share of a round.
func (s *soak) changeAll() error {
	return errors.Join(s.reloadEachKind(), s.editList(), s.editRecords(), s.dumpUnderNTA())
}
