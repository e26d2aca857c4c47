package tree

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

// problemLife outlasts the time between two tries, so a lasting problem stays listed.
const problemLife = 2 * ioPatience

// problems holds what this member has met of late, one for each subject. The subjects
// are a few fixed words and the parent's addresses.
type problems struct {
	log      *slog.Logger
	reported []string // only Site.run uses it

	mu    sync.Mutex
	noted map[string]problem
}

type problem struct {
	text  string
	until time.Time
}

func newProblems(log *slog.Logger) *problems { return &problems{log: log, noted: map[string]problem{}} }

func (p *problems) note(subject, text string) { p.noteFor(problemLife, subject, text) }

func (p *problems) noteFor(life time.Duration, subject, text string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.noted[subject] = problem{text, time.Now().Add(life)}
}

func (p *problems) clear(subjects ...string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, subject := range subjects {
		delete(p.noted, subject)
	}
}

// with returns those of the site's state, and then those that are noted.
func (p *problems) with(texts []string) []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, subject := range slices.Sorted(maps.Keys(p.noted)) {
		if noted := p.noted[subject]; time.Now().Before(noted.until) {
			texts = append(texts, noted.text)
		}
	}
	return texts
}

// report logs what is new since the last call.
func (p *problems) report(texts []string) {
	texts = p.with(texts)
	for _, text := range texts {
		if !slices.Contains(p.reported, text) {
			p.log.Warn("the tree has a problem", "problem", text)
		}
	}
	if len(texts) == 0 && len(p.reported) != 0 {
		p.log.Info("the tree's problems are over")
	}
	p.reported = texts
}
