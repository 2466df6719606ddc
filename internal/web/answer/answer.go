// Package answer serves the page on which an account's owner answers "Was this you?".
//
// The token in the link is the only credential, and no cookie is read, so another site
// cannot forge an answer. Mail scanners follow links, so only a POST changes anything.
package answer

import (
	"embed"
	"errors"
	"log/slog"
	"net/http"
	"net/url"

	"github.com/knockwatch/knockwatch/internal/enrich"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

//go:embed templates/*.html assets
var files embed.FS

const maxForm = 4 << 10

type server struct {
	questions people.Questions
	pages     *page.Set
	log       *slog.Logger
}

// Register adds the page to mux.
func Register(mux *http.ServeMux, questions people.Questions, credits []enrich.Credit, log *slog.Logger) error {
	pages, err := page.New(page.Options{Files: files, Prefix: people.AnswerPath + "/assets/", Credits: credits, Log: log})
	if err != nil {
		return err
	}
	s := &server{questions, pages, log}
	pages.Register(mux)
	mux.HandleFunc("GET "+people.AnswerPath, s.withQuestion(s.show))
	mux.HandleFunc("POST "+people.AnswerPath, s.withQuestion(s.submit))
	return nil
}

// view is the data of the page.
type view struct {
	*people.Question
	Problem string
}

func (s *server) withQuestion(handle func(http.ResponseWriter, *http.Request, *people.Question) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Referrer-Policy", "no-referrer") // the token is in the URL
		q, err := s.questions.Find(r.Context(), r.URL.Query().Get("token"))
		if err == nil {
			err = handle(w, r, q)
		}
		if errors.Is(err, people.ErrExpired) {
			s.pages.Render(w, http.StatusNotFound, "expired", nil)
		} else if err != nil {
			s.log.Error("cannot show or record an owner's answer", "error", err)
			s.pages.Render(w, http.StatusServiceUnavailable, "failed", nil)
		}
	}
}

func (s *server) show(w http.ResponseWriter, _ *http.Request, q *people.Question) error {
	s.pages.Render(w, http.StatusOK, "question", view{Question: q})
	return nil
}

func (s *server) submit(w http.ResponseWriter, r *http.Request, q *people.Question) (err error) {
	r.Body = http.MaxBytesReader(w, r.Body, maxForm)
	switch r.PostFormValue("answer") {
	case "yes":
		err = s.questions.Yes(r.Context(), q, r.PostFormValue("seen"))
	case "no":
		err = s.questions.No(r.Context(), q)
	default:
		s.pages.Render(w, http.StatusBadRequest, "question", view{q, "Choose one of the buttons."})
		return nil
	}
	if errors.Is(err, people.ErrChanged) {
		s.pages.Render(w, http.StatusConflict, "question", view{q, "The list has changed since you opened this page. Check it again."})
		return nil
	}
	if err != nil {
		return err
	}
	page.Secure(w)
	http.Redirect(w, r, people.AnswerPath+"?token="+url.QueryEscape(r.URL.Query().Get("token")), http.StatusSeeOther)
	return nil
}
