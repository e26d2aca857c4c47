package object

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
)

// raw starts a string or a []byte. No JSON starts so, and only None is left with no bytes.
const raw = '\''

func encode[T any](value T) ([]byte, error) {
	switch v := any(&value).(type) {
	case *None:
		return nil, nil
	case *string:
		return append(append(make([]byte, 0, 1+len(*v)), raw), *v...), nil
	case *[]byte:
		return append(append(make([]byte, 0, 1+len(*v)), raw), *v...), nil
	case *int64:
		return strconv.AppendInt(nil, *v, 10), nil
	}
	escaping := value // so that the cases above do not allocate for it
	return json.Marshal(&escaping)
}

func decode[T any](data []byte) (value T, err error) {
	isRaw := len(data) != 0 && data[0] == raw
	switch v := any(&value).(type) {
	case *None:
		return value, nil
	case *string:
		if isRaw {
			*v = string(data[1:])
			return value, nil
		}
	case *[]byte:
		if isRaw {
			*v = bytes.Clone(data[1:])
			return value, nil
		}
	case *int64:
		if *v, err = strconv.ParseInt(string(data), 10, 64); err == nil {
			return value, nil
		}
	}
	var escaping T
	err = json.Unmarshal(data, &escaping)
	return escaping, err
}

// checkType refuses a type of which JSON would silently drop a part.
func checkType[T any]() error { return checkFields(reflect.TypeFor[T](), map[reflect.Type]bool{}) }

func checkFields(t reflect.Type, seen map[reflect.Type]bool) error {
	pointer := reflect.PointerTo(t)
	if seen[t] || pointer.Implements(reflect.TypeFor[json.Marshaler]()) || pointer.Implements(reflect.TypeFor[encoding.TextMarshaler]()) {
		return nil
	}
	switch seen[t] = true; t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return checkFields(t.Elem(), seen)
	case reflect.Chan, reflect.Func, reflect.Complex64, reflect.Complex128, reflect.UnsafePointer:
		return fmt.Errorf("JSON cannot carry a %v", t)
	case reflect.Struct:
		for f := range t.Fields() {
			if f.Tag.Get("json") == "-" || f.Name == "_" {
				continue
			}
			if !f.IsExported() && (!f.Anonymous || f.Type.Kind() != reflect.Struct) {
				return fmt.Errorf("the field %s of %v would be lost: export it, or tag it `json:\"-\"`", f.Name, t)
			}
			if err := checkFields(f.Type, seen); err != nil {
				return err
			}
		}
	default:
	}
	return nil
}
