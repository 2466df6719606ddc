package account

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"
)

const (
	// maxWaiting requests may wait for their turn, which at OWASP's cost is a few
	// seconds' work. One client may take half of the places.
	maxWaiting = 128
	keyLength  = 32
	costFormat = "$argon2id$v=19$m=%d,t=%d,p=1$"
)

// ErrBusy is returned when too many passwords are waiting to be checked.
var ErrBusy = errors.New("too many passwords are waiting to be checked")

// Hash is a password's Argon2id hash, in the PHC string format.
type Hash string

// Cost holds the settings under "portal.argon2".
type Cost struct {
	Memory   int `yaml:"memory" max:"1024"` // MiB for one hash
	Passes   int `yaml:"passes" max:"20"`
	Parallel int `yaml:"parallel" max:"256"` // hashes at once
}

// DefaultCost is what OWASP's Password Storage Cheat Sheet recommends.
func DefaultCost() Cost { return Cost{Memory: 19, Passes: 2, Parallel: 4} }

// Hasher does the work on passwords, and bounds the memory that it takes.
type Hasher struct {
	cost  Cost
	slots chan struct{}

	mu       sync.Mutex
	waiting  int
	byClient map[netip.Prefix]int
}

// NewHasher returns a hasher that makes new hashes at that cost.
func NewHasher(cost Cost) *Hasher {
	return &Hasher{cost: cost, slots: make(chan struct{}, cost.Parallel), byClient: map[netip.Prefix]int{}}
}

// Queue takes a place in the line for the hasher, or returns [ErrBusy]. A request
// calls it before it does anything else, and calls leave when it is done.
func (h *Hasher) Queue(client netip.Prefix) (leave func(), err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.waiting >= maxWaiting || h.byClient[client] >= maxWaiting/2 {
		return nil, ErrBusy
	}
	h.waiting++
	h.byClient[client]++
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.waiting--
		if h.byClient[client]--; h.byClient[client] == 0 {
			delete(h.byClient, client)
		}
	}, nil
}

func (h *Hasher) derive(ctx context.Context, password string, salt []byte, kib, passes int) ([]byte, error) {
	select {
	case h.slots <- struct{}{}:
		defer func() { <-h.slots }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// Keyboards differ in how they compose the same letters.
	return argon2.IDKey([]byte(norm.NFKC.String(password)), salt, uint32(passes), uint32(kib), 1, keyLength), nil
}

func (h *Hasher) prefix() string { return fmt.Sprintf(costFormat, h.cost.Memory<<10, h.cost.Passes) }

// Hash hashes a password with a new salt.
func (h *Hasher) Hash(ctx context.Context, password string) (Hash, error) {
	salt := make([]byte, 16)
	rand.Read(salt)
	key, err := h.derive(ctx, password, salt, h.cost.Memory<<10, h.cost.Passes)
	return Hash(h.prefix() + base64.RawStdEncoding.EncodeToString(salt) + "$" + base64.RawStdEncoding.EncodeToString(key)), err
}

// Verify reports whether password made the hash. An empty hash matches nothing,
// and takes as long to say so as a real one.
func (h *Hasher) Verify(ctx context.Context, hash Hash, password string) (bool, error) {
	if hash == "" {
		_, err := h.Hash(ctx, password)
		return false, err
	}
	var kib, passes int
	var rest string
	_, formatErr := fmt.Sscanf(string(hash), costFormat+"%s", &kib, &passes, &rest)
	encodedSalt, want, _ := strings.Cut(rest, "$")
	salt, saltErr := base64.RawStdEncoding.DecodeString(encodedSalt)
	if formatErr != nil || saltErr != nil || passes < 1 {
		return false, errors.New("the stored hash of the password is damaged; knockwatch user reset gives a link that sets a new one")
	}
	key, err := h.derive(ctx, password, salt, kib, passes)
	return err == nil && subtle.ConstantTimeCompare([]byte(base64.RawStdEncoding.EncodeToString(key)), []byte(want)) == 1, err
}

// Outdated reports whether the hash was made at another cost.
func (h *Hasher) Outdated(hash Hash) bool { return !strings.HasPrefix(string(hash), h.prefix()) }
