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
	// maxWaiting is the length of each queue. At OWASP's cost it is a few seconds' work.
	maxWaiting = 128
	// maxPerClient is how much of the open queue one client can fill.
	maxPerClient = maxWaiting / 2
	// maxPerAccount is how much of the reserved queue one account's devices can fill.
	maxPerAccount = 8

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

// Hasher hashes and verifies passwords. It limits how many hashes run at once, which
// bounds their memory, and how many requests may wait.
type Hasher struct {
	cost  Cost
	slots chan struct{}

	open     hashQueue // for anyone
	reserved hashQueue // for known devices, when the open queue is full
}

// NewHasher returns a hasher that makes new hashes at that cost.
func NewHasher(cost Cost) *Hasher {
	return &Hasher{cost: cost, slots: make(chan struct{}, cost.Parallel)}
}

// Queue takes a place in the queue that is open to anyone, or returns [ErrBusy]. A
// request calls it before it does anything else, and calls leave when it is done.
func (h *Hasher) Queue(client netip.Prefix) (leave func(), err error) {
	return h.open.join(client.String(), maxPerClient)
}

// QueueKnownDevice is like [Hasher.Queue], for a device that the account knows. It
// uses places that strangers cannot take, so a flood of guesses does not shut owners out.
func (h *Hasher) QueueKnownDevice(account string) (leave func(), err error) {
	return h.reserved.join(account, maxPerAccount)
}

// hashQueue counts the waiting requests, in total and for each caller.
type hashQueue struct {
	mu       sync.Mutex
	waiting  int
	byCaller map[string]int
}

func (q *hashQueue) join(caller string, callerLimit int) (leave func(), err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting >= maxWaiting || q.byCaller[caller] >= callerLimit {
		return nil, ErrBusy
	}
	if q.byCaller == nil {
		q.byCaller = map[string]int{}
	}
	q.waiting++
	q.byCaller[caller]++
	return func() { q.leave(caller) }, nil
}

func (q *hashQueue) leave(caller string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting--
	q.byCaller[caller]--
	if q.byCaller[caller] == 0 {
		delete(q.byCaller, caller)
	}
}

func (h *Hasher) derive(ctx context.Context, password string, salt []byte, kib, passes int) ([]byte, error) {
	select {
	case h.slots <- struct{}{}:
		defer func() { <-h.slots }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// Normalize, because keyboards can send the same letter as different code points.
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
// but takes as long to check as a real one.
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
		return false, errors.New("the stored password hash is damaged; run knockwatch user reset to get a link that sets a new password")
	}
	key, err := h.derive(ctx, password, salt, kib, passes)
	return err == nil && subtle.ConstantTimeCompare([]byte(base64.RawStdEncoding.EncodeToString(key)), []byte(want)) == 1, err
}

// Outdated reports whether the hash was made with different cost settings.
func (h *Hasher) Outdated(hash Hash) bool { return !strings.HasPrefix(string(hash), h.prefix()) }
