package netlink

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// BroadcastARP sends to the broadcast address every ARP packet that leaves an
// interface in addr's name, the kernel's included. It is an nftables table that
// belongs to the returned socket: no reload of the firewall removes it, and it goes
// when that is closed or the process dies. It takes CAP_NET_ADMIN and Linux 5.16.
func BroadcastARP(link Interface, addr netip.Addr) (io.Closer, error) {
	const (
		ownedTable       = 2 // NFT_TABLE_F_OWNER
		typeAt, senderAt = 12, 28
		chain            = "broadcast_arp" // nft cannot read a name back that is one of its keywords
	)
	table := fmt.Sprint("dotlocal_ipv4ll_", link.Index)
	batch := []netlink.Message{
		batchMark(unix.NFNL_MSG_BATCH_BEGIN),
		nftCreate(unix.NFT_MSG_NEWTABLE, func(e *netlink.AttributeEncoder) {
			e.String(unix.NFTA_TABLE_NAME, table)
			nftNumber(e, unix.NFTA_TABLE_FLAGS, ownedTable)
		}),
		nftCreate(unix.NFT_MSG_NEWCHAIN, func(e *netlink.AttributeEncoder) {
			e.String(unix.NFTA_CHAIN_TABLE, table)
			e.String(unix.NFTA_CHAIN_NAME, chain)
			e.String(unix.NFTA_CHAIN_TYPE, "filter")
			nest(e, func(e *netlink.AttributeEncoder) {
				nftNumber(e, unix.NFTA_HOOK_HOOKNUM, unix.NF_NETDEV_EGRESS)
				nftNumber(e, unix.NFTA_HOOK_PRIORITY, 0)
				e.String(unix.NFTA_HOOK_DEV, link.Name)
			}, unix.NFTA_CHAIN_HOOK)
		}),
		nftCreate(unix.NFT_MSG_NEWRULE, func(e *netlink.AttributeEncoder) {
			e.String(unix.NFTA_RULE_TABLE, table)
			e.String(unix.NFTA_RULE_CHAIN, chain)
			nest(e, func(e *netlink.AttributeEncoder) {
				nftMatch(e, typeAt, binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP))
				nftMatch(e, senderAt, addr.AsSlice())
				nftWrite(e, 0, bytes.Repeat([]byte{0xff}, len(link.MAC)))
			}, unix.NFTA_RULE_EXPRESSIONS)
		}),
		batchMark(unix.NFNL_MSG_BATCH_END),
	}
	// The first reply is an error, or else this acknowledgement.
	batch[len(batch)-2].Header.Flags |= netlink.Acknowledge
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("open nftables: %w", err)
	}
	_, err = conn.SendMessages(batch)
	if err == nil {
		_ = conn.SetReadDeadline(time.Now().Add(time.Second)) // the kernel has replied by now
		_, err = conn.Receive()
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("add an nftables table: %w", err)
	}
	return conn, nil
}

func batchMark(kind netlink.HeaderType) netlink.Message {
	return request(kind, 0, []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}, func(*netlink.AttributeEncoder) {})
}

func nftCreate(kind netlink.HeaderType, encode func(*netlink.AttributeEncoder)) netlink.Message {
	return request(unix.NFNL_SUBSYS_NFTABLES<<8|kind, netlink.Create, []byte{unix.NFPROTO_NETDEV, unix.NFNETLINK_V0, 0, 0}, encode)
}

func nftNumber(e *netlink.AttributeEncoder, kind uint16, n uint32) {
	e.Bytes(kind, binary.BigEndian.AppendUint32(nil, n))
}

func nftValue(e *netlink.AttributeEncoder, kind uint16, value []byte) {
	nest(e, func(e *netlink.AttributeEncoder) { e.Bytes(unix.NFTA_DATA_VALUE, value) }, kind)
}

func nftExpression(e *netlink.AttributeEncoder, name string, encode func(*netlink.AttributeEncoder)) {
	nest(e, func(e *netlink.AttributeEncoder) {
		e.String(unix.NFTA_EXPR_NAME, name)
		nest(e, encode, unix.NFTA_EXPR_DATA)
	}, unix.NFTA_LIST_ELEM)
}

// nftPayload copies bytes of the frame to or from the first register.
func nftPayload(e *netlink.AttributeEncoder, direction uint16, offset uint32, size int) {
	nftExpression(e, "payload", func(e *netlink.AttributeEncoder) {
		nftNumber(e, direction, unix.NFT_REG_1)
		nftNumber(e, unix.NFTA_PAYLOAD_BASE, unix.NFT_PAYLOAD_LL_HEADER)
		nftNumber(e, unix.NFTA_PAYLOAD_OFFSET, offset)
		nftNumber(e, unix.NFTA_PAYLOAD_LEN, uint32(size))
	})
}

// nftMatch ends the rule unless the frame has value at offset.
func nftMatch(e *netlink.AttributeEncoder, offset uint32, value []byte) {
	nftPayload(e, unix.NFTA_PAYLOAD_DREG, offset, len(value))
	nftExpression(e, "cmp", func(e *netlink.AttributeEncoder) {
		nftNumber(e, unix.NFTA_CMP_SREG, unix.NFT_REG_1)
		nftNumber(e, unix.NFTA_CMP_OP, unix.NFT_CMP_EQ)
		nftValue(e, unix.NFTA_CMP_DATA, value)
	})
}

// nftWrite puts value into the frame at offset.
func nftWrite(e *netlink.AttributeEncoder, offset uint32, value []byte) {
	nftExpression(e, "immediate", func(e *netlink.AttributeEncoder) {
		nftNumber(e, unix.NFTA_IMMEDIATE_DREG, unix.NFT_REG_1)
		nftValue(e, unix.NFTA_IMMEDIATE_DATA, value)
	})
	nftPayload(e, unix.NFTA_PAYLOAD_SREG, offset, len(value))
}
