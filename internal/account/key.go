package account

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/knockwatch/knockwatch/internal/store"
)

// MinKey is the minimum length of the secret that a [Key] is made from.
const MinKey = 32

const fingerprintKey = "users/key-fingerprint"

// Key is the one secret that the store does not hold.
type Key struct{ secret []byte }

// NewKey makes the key from a long random text.
func NewKey(secret string) *Key { return &Key{[]byte(secret)} }

// LoadKey is [ReadKey], but first creates the file if there is none.
func LoadKey(path string) (*Key, error) {
	key, err := ReadKey(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if err := makeKeyFile(path); err != nil {
		return nil, err
	}
	return ReadKey(path)
}

// ReadKey reads the key from a file.
func ReadKey(path string) (*Key, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	secret := strings.TrimSpace(string(text))
	if len(secret) < MinKey {
		return nil, fmt.Errorf("%s holds no key; restore it from a backup, or delete it to have a new one made", path)
	}
	return NewKey(secret), nil
}

// makeKeyFile links a finished file into place, so that neither a crash nor a
// second server that starts at the same moment leaves half a key or two keys.
func makeKeyFile(path string) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".key-") // its mode is 0600
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.WriteString(rand.Text() + rand.Text() + "\n")
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err = os.Link(f.Name(), path); err == nil || errors.Is(err, fs.ErrExist) {
		return nil
	}
	return os.Rename(f.Name(), path) // some volumes have no hard links
}

// Derive returns 32 bytes that are independent of those for any other use.
func (k *Key) Derive(use string) []byte {
	mac := hmac.New(sha256.New, k.secret)
	mac.Write([]byte(use))
	return mac.Sum(nil)
}

func (k *Key) cipher() cipher.AEAD {
	// Neither fails with a key of 32 bytes.
	block, _ := aes.NewCipher(k.Derive("totp"))
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

// seal encrypts a secret so that it can be decrypted only for the same person.
func (k *Key) seal(p *Person, secret []byte) []byte {
	return k.cipher().Seal(nil, nil, secret, []byte(p.ID))
}

func (k *Key) open(p *Person, sealed []byte) ([]byte, error) {
	secret, err := k.cipher().Open(nil, nil, sealed, []byte(p.ID))
	if err != nil {
		return nil, ErrOtherKey
	}
	return secret, nil
}

// ErrKeyMismatch is returned by [Accounts.CheckKey].
var ErrKeyMismatch = errors.New("the store was set up with another key")

func (k *Key) fingerprint() string { return hex.EncodeToString(k.Derive("fingerprint")[:8]) }

// RegisterKey stores the key's fingerprint, unless the store already has one.
func (a *Accounts) RegisterKey(ctx context.Context) error {
	return a.DB.Update(ctx, func(tx *store.Tx) error {
		if _, found := store.Get[string](tx, fingerprintKey); !found {
			store.Put(tx, fingerprintKey, new(a.Key.fingerprint()), store.Options{})
		}
		return nil
	})
}

// CheckKey returns [ErrKeyMismatch] if the store has a key's fingerprint, and
// a.Key is another key or nil.
func (a *Accounts) CheckKey(ctx context.Context) error {
	stored, found, err := store.Read[string](ctx, a.DB, fingerprintKey)
	if err == nil && found && (a.Key == nil || *stored != a.Key.fingerprint()) {
		return ErrKeyMismatch
	}
	return err
}

// AcceptKey replaces the stored fingerprint with that of a.Key. It returns the email
// addresses of the users whose TOTP secret this key cannot decrypt.
func (a *Accounts) AcceptKey(ctx context.Context) (affected []string, err error) {
	users, err := a.List(ctx, "", 0)
	if err != nil {
		return nil, err
	}
	for _, u := range users {
		if !u.HasTOTP() {
			continue
		}
		if _, err := a.Key.open(&u.Person, u.TOTP.Secret); err != nil {
			affected = append(affected, u.Email)
		}
	}
	return affected, a.DB.Update(ctx, func(tx *store.Tx) error {
		store.Put(tx, fingerprintKey, new(a.Key.fingerprint()), store.Options{})
		return nil
	})
}
