package wire

// Type is a record or question type.
type Type uint16

// The types that the program treats specially. All others pass as they are.
const (
	TypeA      Type = 1
	TypeNS     Type = 2
	TypeCNAME  Type = 5
	TypeSOA    Type = 6
	TypePTR    Type = 12
	TypeHINFO  Type = 13
	TypeMX     Type = 15
	TypeTXT    Type = 16
	TypeAAAA   Type = 28
	TypeSRV    Type = 33
	TypeDNAME  Type = 39
	TypeOPT    Type = 41
	TypeDS     Type = 43
	TypeRRSIG  Type = 46
	TypeNSEC   Type = 47
	TypeDNSKEY Type = 48
	TypeNSEC3  Type = 50
	TypeHTTPS  Type = 65
	TypeTSIG   Type = 250
	TypeIXFR   Type = 251
	TypeAXFR   Type = 252
	TypeANY    Type = 255
)

// IsAddress reports whether t is A or AAAA.
func (t Type) IsAddress() bool { return t == TypeA || t == TypeAAAA }

// OtherFamily returns AAAA for A, and A for AAAA.
func (t Type) OtherFamily() Type { return TypeA + TypeAAAA - t }

// Class is a record or question class.
type Class uint16

// Classes of RFC 1035 section 3.2.
const (
	ClassIN  Class = 1
	ClassANY Class = 255
)

// multicastBit is the top bit of the class field in multicast DNS: "unicast
// response" in a question, "cache flush" in a record (RFC 6762 section 18.12).
const multicastBit = 1 << 15

// Opcode is the kind of a message.
type Opcode uint8

// Opcodes of RFC 1035 and RFC 8490.
const (
	OpcodeQuery Opcode = 0
	OpcodeDSO   Opcode = 6
)

// Rcode is a response code, with its EDNS upper bits (RFC 6891 section 6.1.3).
type Rcode uint16

// Response codes.
const (
	NoError  Rcode = 0
	FormErr  Rcode = 1
	ServFail Rcode = 2
	NXDomain Rcode = 3
	NotImp   Rcode = 4
	Refused  Rcode = 5
	NotAuth  Rcode = 9
	BadVers  Rcode = 16
)

// Flags are the one-bit fields of the header, in their wire positions.
type Flags uint16

// Header flags (RFC 1035 section 4.1.1, RFC 4035 section 3.2).
const (
	QR Flags = 1 << 15
	AA Flags = 1 << 10
	TC Flags = 1 << 9
	RD Flags = 1 << 8
	RA Flags = 1 << 7
	AD Flags = 1 << 5
	CD Flags = 1 << 4

	allFlags = QR | AA | TC | RD | RA | AD | CD
)

// Has reports whether all of want are set.
func (f Flags) Has(want Flags) bool { return f&want == want }

// HeaderLen is the size of a message header.
const HeaderLen = 12

// Header is a message header without its section counts.
type Header struct {
	ID     uint16
	Flags  Flags
	Opcode Opcode
	Rcode  Rcode
}

// Question is an entry of the question section.
type Question struct {
	Name  Name
	Type  Type
	Class Class
	// Unicast is the QU bit of multicast DNS (RFC 6762 section 5.4).
	Unicast bool
}

// NewQuestion returns a question in class IN.
func NewQuestion(name Name, t Type) Question { return Question{Name: name, Type: t, Class: ClassIN} }

// Message is a DNS message. Its OPT record is EDNS, never one of Additional.
type Message struct {
	Header
	Questions  []Question
	Answers    []Record
	Authority  []Record
	Additional []Record
	EDNS       *EDNS
}

// EDNS is an OPT record (RFC 6891 section 6.1).
type EDNS struct {
	Size     uint16
	Version  uint8
	DNSSECOK bool
	Options  []Option
}

const dnssecOKBit = 1 << 15

// OptionCode names an EDNS option.
type OptionCode uint16

// EDNS options.
const (
	OptionPadding       OptionCode = 12 // RFC 7830
	OptionExtendedError OptionCode = 15 // RFC 8914
)

// optionHeaderLen is the size of an option's code and length.
const optionHeaderLen = 4

// Option is one EDNS option.
type Option struct {
	Code OptionCode
	Data string
}

// ErrorCode is the INFO-CODE of an Extended DNS Error.
type ErrorCode uint16

// Extended DNS Errors (RFC 8914 section 4).
const (
	ErrorOther                 ErrorCode = 0
	ErrorUnsupportedAlgorithm  ErrorCode = 1
	ErrorUnsupportedDigest     ErrorCode = 2
	ErrorStaleAnswer           ErrorCode = 3
	ErrorIndeterminate         ErrorCode = 5
	ErrorBogus                 ErrorCode = 6
	ErrorSignatureExpired      ErrorCode = 7
	ErrorSignatureNotYetValid  ErrorCode = 8
	ErrorDNSKEYMissing         ErrorCode = 9
	ErrorRRSIGsMissing         ErrorCode = 10
	ErrorNoZoneKeyBit          ErrorCode = 11
	ErrorNSECMissing           ErrorCode = 12
	ErrorNotReady              ErrorCode = 14
	ErrorProhibited            ErrorCode = 18
	ErrorStaleNXDomain         ErrorCode = 19
	ErrorNotAuthoritative      ErrorCode = 20
	ErrorNotSupported          ErrorCode = 21
	ErrorNoReachableAuthority  ErrorCode = 22
	ErrorNetwork               ErrorCode = 23
	ErrorInvalidData           ErrorCode = 24
	ErrorUnsupportedIterations ErrorCode = 27 // RFC 9276 section 6
)

// ExtendedError tells a client why it got the reply that it did.
type ExtendedError struct {
	Code ErrorCode `json:"code"`
	Text string    `json:"text,omitempty"`
}

// Option returns e as an EDNS option.
func (e ExtendedError) Option() Option {
	return Option{Code: OptionExtendedError, Data: string(be.AppendUint16(nil, uint16(e.Code))) + e.Text}
}

// ExtendedError returns the first Extended DNS Error in e, or nil. e may be nil.
func (e *EDNS) ExtendedError() *ExtendedError {
	if e == nil {
		return nil
	}
	for _, o := range e.Options {
		if o.Code == OptionExtendedError && len(o.Data) >= 2 {
			return &ExtendedError{Code: ErrorCode(uint16At(o.Data, 0)), Text: o.Data[2:]}
		}
	}
	return nil
}
