package config

import (
	"errors"
	"fmt"
	"strings"
)

// value is one field of one Server, seen as text. What texts returns, set
// reads back to the same thing.
type value interface {
	// set takes one text for a scalar, and any number for a list. After an
	// error the field is unchanged.
	set(texts []string) error
	texts() []string
	traits() traits
}

// traits are what the readers and --help need to know about a kind of value.
type traits struct {
	placeholder string // in --help; empty for a switch
	list        bool
	path        bool // in a file, it is relative to that file
}

// kind says how values of one type are read and written.
type kind[T any] struct {
	traits
	parse  func([]string) (T, error)
	format func(T) []string
}

func (k kind[T]) in(p *T) value { return field[T]{k, p} }

// shownAs gives k another placeholder.
func (k kind[T]) shownAs(placeholder string) kind[T] {
	k.placeholder = placeholder
	return k
}

type field[T any] struct {
	kind kind[T]
	p    *T
}

func (f field[T]) traits() traits  { return f.kind.traits }
func (f field[T]) texts() []string { return f.kind.format(*f.p) }

func (f field[T]) set(texts []string) error {
	v, err := f.kind.parse(texts)
	if err == nil {
		*f.p = v
	}
	return err
}

func scalar[T any](placeholder string, parse func(string) (T, error), format func(T) string) kind[T] {
	return kind[T]{
		traits: traits{placeholder: placeholder},
		parse:  func(texts []string) (T, error) { return parse(strings.TrimSpace(texts[0])) },
		format: func(v T) []string { return []string{format(v)} },
	}
}

// maxListLength is far above any real list, and keeps checks that compare
// items with each other quick.
const maxListLength = 1000

// listOf makes lists that are never nil: to the admission gate, nil would mean
// its default and not "none".
func listOf[T any](placeholder string, parse func(string) (T, error), format func(T) string) kind[[]T] {
	return kind[[]T]{
		traits: traits{placeholder: placeholder, list: true},
		parse: func(texts []string) ([]T, error) {
			if len(texts) > maxListLength {
				return nil, fmt.Errorf("has %d items; the most is %d", len(texts), maxListLength)
			}
			items := []T{}
			for _, text := range texts {
				if text = strings.TrimSpace(text); text == "" {
					return nil, errors.New("has an empty item; remove it")
				}
				item, err := parse(text)
				if err != nil {
					return nil, err
				}
				items = append(items, item)
			}
			return items, nil
		},
		format: func(items []T) (texts []string) {
			for _, item := range items {
				texts = append(texts, format(item))
			}
			return texts
		},
	}
}

// split turns what was given as one piece of text into v's items. A list is
// separated by commas.
func split(v value, text string) []string {
	if !v.traits().list {
		return []string{text}
	}
	return strings.FieldsFunc(strings.TrimSpace(text), func(r rune) bool { return r == ',' })
}

func join(v value) string { return strings.Join(v.texts(), ",") }
