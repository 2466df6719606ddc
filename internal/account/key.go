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

// MinKey is the least length of the text that a [Key] is made from.
const MinKey = 32

const fingerprintKey = "users/key-fingerprint"

// Key is the one secret that the store does not hold.
type Key struct{ secret []byte }

// NewKey makes the key from a long random text.
func NewKey(secret string) *Key { return &Key{[]byte(secret)} }

// LoadKey reads the key from a file, which it first makes if there is none.
func LoadKey(path string) (*Key, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if err = makeKeyFile(path); err == nil {
			text, err = os.ReadFile(path)
		}
	}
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

// Derive gives 32 bytes that are independent of those for any other use.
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

// seal encrypts a secret so that it opens only for the same user.
func (k *Key) seal(u *User, secret []byte) []byte {
	return k.cipher().Seal(nil, nil, secret, []byte(u.ID))
}

func (k *Key) open(u *User, sealed []byte) ([]byte, error) {
	secret, err := k.cipher().Open(nil, nil, sealed, []byte(u.ID))
	if err != nil {
		return nil, ErrOtherKey
	}
	return secret, nil
}

// NoteKey reports whether the store was last served with another key.
func (a *Accounts) NoteKey(ctx context.Context) (changed bool, err error) {
	fingerprint := hex.EncodeToString(a.Key.Derive("fingerprint")[:8])
	return store.Do(ctx, a.Engine.DB, func(tx *store.Tx) (bool, error) {
		last, found := store.Get[string](tx, fingerprintKey)
		store.Put(tx, fingerprintKey, &fingerprint, store.Options{})
		return found && *last != fingerprint, nil
	})
}
