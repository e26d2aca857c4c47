package main

import (
	"errors"
	"fmt"

	"github.com/urgc/urgc/object"
)

// hosted says what each member hosts. The agent has two replicas, and each seller has one.
var hosted = map[string][]object.Object{
	"a": {agent, seller("grand-hotel")},
	"b": {agent, seller("station-hotel")},
	"c": {seller("airline")},
}

var agent = object.Object{Name: "agent", Ops: []object.Operation{trip}}

// seller is a hotel or an airline. Bookings for different days do not conflict.
func seller(name string) object.Object {
	return object.Object{Name: name, Ops: []object.Operation{offer, book, guests}}
}

type booking struct{ Traveller, Day string }

type places struct {
	Free   int
	Guests []string
}

type stock struct {
	Day   string
	Count int
}

var (
	days  = object.NewTable[places]("days")
	trips = object.NewTable[string]("trips")

	errSoldOut = errors.New("sold out")
)

var offer = &object.Op[stock, object.None]{
	Name: "offer",
	Keys: func(s stock) []string { return []string{s.Day} },
	Run: func(tx *object.Tx, s stock) (object.None, error) {
		day, _ := days.Get(tx, s.Day)
		day.Free += s.Count
		days.Set(tx, s.Day, day)
		return object.None{}, nil
	},
}

// book returns a ticket.
var book = &object.Op[booking, string]{
	Name: "book",
	Keys: func(b booking) []string { return []string{b.Day} },
	Run: func(tx *object.Tx, b booking) (string, error) {
		day, _ := days.Get(tx, b.Day)
		if day.Free < 1 {
			return "", fmt.Errorf("%s is %w on %s", tx.Object(), errSoldOut, b.Day)
		}
		day.Free, day.Guests = day.Free-1, append(day.Guests, b.Traveller)
		days.Set(tx, b.Day, day)
		return fmt.Sprintf("%s #%d", tx.Object(), len(day.Guests)), nil
	},
}

var guests = &object.Op[string, []string]{
	Name:     "guests",
	ReadOnly: true,
	Keys:     func(day string) []string { return []string{day} },
	Run: func(tx *object.Tx, name string) ([]string, error) {
		day, _ := days.Get(tx, name)
		return day.Guests, nil
	},
}

// trip books a room in either hotel, and a flight. If there is no flight, its error gives
// the room back: there is no cancelling to write, and nobody ever sees half a trip.
var trip = &object.Op[booking, string]{
	Name:  "trip",
	Calls: true,
	Keys:  func(b booking) []string { return []string{b.key()} },
	Run: func(tx *object.Tx, b booking) (string, error) {
		if tickets, ok := trips.Get(tx, b.key()); ok {
			return tickets, nil // so a traveller who is unsure may ask again
		}
		// Every trip asks the hotels before the airline, so no two can deadlock.
		ctx := tx.Context()
		grand, station := book.On("grand-hotel", b), book.On("station-hotel", b)
		if err := object.Any(grand, station).Call(ctx, tx); err != nil {
			return "", fmt.Errorf("no room: %w", err)
		}
		room, err := grand.Wait(ctx)
		if err != nil {
			room, _ = station.Wait(ctx) // one of them succeeded
		}
		seat, err := book.Call(ctx, tx, "airline", b)
		if err != nil {
			return "", fmt.Errorf("no flight: %w", err)
		}
		trips.Set(tx, b.key(), room+", "+seat)
		return room + ", " + seat, nil
	},
}

func (b booking) key() string { return fmt.Sprintf("%q on %q", b.Traveller, b.Day) }
