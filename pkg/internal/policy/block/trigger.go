package block

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// This file turns the records of a response policy zone into rules.

const wildcard = "\x01*"

const (
	// maxData bounds the rules that take hundreds of bytes each.
	maxData = 5_000_000
	// maxPerOwner bounds the search for a record's duplicate.
	maxPerOwner = 1000
)

var errTooMuchData = fmt.Errorf("it has more than %d records of local data and rules for addresses", maxData)

// aliasActions are the CNAME targets that stand for actions.
var aliasActions = map[string]Action{
	".": NXDomain, "*.": NoData, "rpz-passthru.": Pass, "rpz-drop.": Drop, "rpz-tcp-only.": TCPOnly,
}

// data takes any record of the current owner.
func (p *zoneParser) data(set wire.RRset) error {
	if set.Type != wire.TypeCNAME {
		return p.trigger(LocalData, &set)
	}
	target := set.Target()
	if action, ok := aliasActions[target.String()]; ok {
		return p.trigger(action, nil)
	}
	if strings.HasPrefix(target.Suffix(1).Label(), "rpz-") {
		return fmt.Errorf("the action %s is not supported", target)
	}
	if own, _ := target.Rebase(wire.Root, p.apex); own == wire.Name(p.owner) {
		return p.trigger(Pass, nil) // the old way to write it: an alias for the name itself
	}
	return p.trigger(LocalData, &set)
}

// trigger adds the rule of the current owner. The set is for LocalData.
func (p *zoneParser) trigger(action Action, set *wire.RRset) error {
	size, last := 0, 0
	for len(p.owner)-size > len(p.apex) {
		last, size = size, size+1+int(p.owner[size])
	}
	if size == 0 || string(p.owner[size:]) != string(p.apex) {
		return fmt.Errorf("the owner is not below the zone's name, %s", p.apex)
	}
	var prefix netip.Prefix
	switch kind := p.owner[last+1 : size]; string(kind) {
	case "rpz-client-ip", "rpz-nsdname", "rpz-nsip":
		return fmt.Errorf("%s triggers are not supported", kind)
	case "rpz-ip":
		if prefix = triggerPrefix(wire.Name(p.owner[:last]) + wire.Root); !prefix.IsValid() {
			return errors.New("not a prefix, such as 24.0.2.0.192.rpz-ip or 48.zz.db8.2001.rpz-ip")
		}
	}
	if set != nil || prefix.IsValid() {
		if p.dataCount++; p.dataCount > maxData {
			return errTooMuchData
		}
	}
	if set != nil {
		if isFirst, err := p.keep(set); !isFirst {
			return err
		}
	}
	r := rule{itself, action, p.entryLine}
	if prefix.IsValid() {
		if _, taken := p.addresses.Get(prefix); !taken {
			p.addresses.Insert(prefix, r)
			p.addressText = fmt.Appendln(p.addressText, prefix, r)
		}
		return nil
	}
	var buf [wire.MaxNameLen]byte
	name := append(append(buf[:0], p.owner[:size]...), wire.Root...)
	if string(name[:len(wildcard)]) == wildcard {
		name, r.scope = name[len(wildcard):], below
	}
	return p.names.add(name, r)
}

// keep files a record under its owner, and reports whether it is the owner's first.
func (p *zoneParser) keep(set *wire.RRset) (isFirst bool, err error) {
	line, known := p.dataLines[wire.Name(p.owner)]
	if !known {
		p.dataLines[wire.Name(p.owner)], p.records[p.entryLine] = p.entryLine, []wire.RRset{*set}
		return true, nil
	}
	sets := p.records[line]
	switch same := wire.FindType(sets, set.Type); {
	case same != nil && slices.ContainsFunc(same.Data, func(data []byte) bool { return slices.Equal(data, set.Data[0]) }):
	case set.Type == wire.TypeCNAME || sets[0].Type == wire.TypeCNAME:
		return false, fmt.Errorf("a CNAME must be alone, and the name has a record on line %d", line)
	case countRecords(sets) == maxPerOwner:
		return false, fmt.Errorf("the name has more than %d records", maxPerOwner)
	case same != nil:
		same.Data, same.TTL = append(same.Data, set.Data...), min(same.TTL, set.TTL)
	default:
		p.records[line] = append(sets, *set)
	}
	return false, nil
}

func countRecords(sets []wire.RRset) (count int) {
	for i := range sets {
		count += len(sets[i].Data)
	}
	return count
}

// triggerPrefix reads a length and an address in reverse, where "zz" stands for "::".
func triggerPrefix(name wire.Name) netip.Prefix {
	labels := strings.Split(strings.TrimSuffix(name.String(), "."), ".")
	length, parts := labels[0], labels[1:]
	slices.Reverse(parts)
	address := strings.Join(parts, ".")
	if len(parts) != 4 || slices.Contains(parts, "zz") {
		address = strings.NewReplacer(":zz:", "::", "zz:", "::", ":zz", "::", "zz", "::").Replace(strings.Join(parts, ":"))
	}
	prefix, err := netip.ParsePrefix(address + "/" + length)
	if err != nil || prefix != prefix.Masked() {
		return netip.Prefix{}
	}
	return prefix
}
