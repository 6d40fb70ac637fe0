package zone

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"
)

func (q Query) subnetOption() *dns.EDNS0_SUBNET {
	if opt := q.Msg.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if subnet, ok := option.(*dns.EDNS0_SUBNET); ok {
				return subnet
			}
		}
	}
	return nil
}

// Subnet returns the query's client subnet, such as "192.0.2.0/24", or "" for none.
func (q Query) Subnet() string {
	if subnet := q.subnetOption(); subnet != nil {
		return fmt.Sprintf("%s/%d", subnet.Address, subnet.SourceNetmask)
	}
	return ""
}

// Scope echoes a query's client subnet with a scope (RFC 7871), after any edits to it.
func Scope(bits uint8, edits ...func(echo *dns.EDNS0_SUBNET)) Hook {
	return func(x *Exchange) {
		if subnet := x.subnetOption(); subnet != nil && x.Reply != nil {
			echo, opt := *subnet, x.Reply.IsEdns0()
			echo.SourceScope = bits
			for _, edit := range edits {
				edit(&echo)
			}
			opt.Option = append(opt.Option, &echo)
		}
	}
}

// BySubnet is Scope, and answers with the subnet's own address in each A or AAAA record of its family.
func BySubnet(scope uint8) Hook {
	return When(func(q Query) bool { return q.subnetOption() != nil }, Scope(scope), func(x *Exchange) {
		if x.Reply == nil {
			return
		}
		addr := x.subnetOption().Address
		x.Reply.Answer = slices.Clone(x.Reply.Answer)
		for i, rr := range x.Reply.Answer {
			if is4 := addr.To4() != nil; is4 && rr.Header().Rrtype == dns.TypeA {
				x.Reply.Answer[i] = &dns.A{Hdr: *rr.Header(), A: addr}
			} else if !is4 && rr.Header().Rrtype == dns.TypeAAAA {
				x.Reply.Answer[i] = &dns.AAAA{Hdr: *rr.Header(), AAAA: addr}
			}
		}
	})
}
