//! A configuration value that knows its origin and whether it is secret.

pub(crate) mod convert;
pub(crate) mod edit;
pub(crate) mod json;
pub(crate) mod key_hash;
pub(crate) mod limits;
pub(crate) mod map;
pub(crate) mod marks;
pub(crate) mod path;
pub(crate) mod ser;
pub(crate) mod template;
pub(crate) mod time;

mod chunked;

use std::fmt;
use std::sync::Arc;

use ecow::EcoString;

use crate::value::marks::Marks;
use crate::value::ser::MASK;
use crate::value::template::Template;
use crate::{Error, Limits, Map, Origin, Place, Result};

/// A node of a configuration tree. Clones share their subtrees.
///
/// `Debug`, `Display` and `Serialize` show `<secret>` for secret values; [`view`](Self::view) and
/// [`revealed`](Self::revealed) give the real ones. Equality compares content, not origins.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::{Map, Value};
///
/// let db = Value::from(Map::from_iter([("port", Value::from(1)), ("password", Value::from("x").into_secret())]));
/// assert_eq!(db.to_string(), r#"{"port":1,"password":"<secret>"}"#);
/// assert_eq!(db.get_path(&"password".parse()?).unwrap().as_str(), Some("x"));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Value {
    pub(crate) data: Data,
    pub(crate) place: Option<Arc<Place>>,
    pub(crate) line: u32,
    pub(crate) marks: Marks,
}

#[derive(Clone, Default)]
pub(crate) enum Data {
    #[default]
    Null,
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Float(f64),
    String(EcoString),
    List(Arc<Vec<Value>>),
    Map(Arc<Map>),
    /// A scalar and the way it was written, such as `1.10` or `0071`.
    Spelled(Arc<(Value, EcoString)>),
    Template(Arc<Template>),
}

/// The content of a [`Value`], secrets included. The data model is closed, so matches on it need
/// no wildcard.
#[derive(Clone, Copy, PartialEq)]
pub enum View<'a> {
    /// An explicit null.
    Null,
    /// A boolean.
    Bool(bool),
    /// An integer within the range of `i64` or `u64`.
    Integer(i128),
    /// A floating-point number.
    Float(f64),
    /// A string, or text that has no type yet.
    String(&'a str),
    /// A list.
    List(&'a [Value]),
    /// A map.
    Map(&'a Map),
}

/// Shows only the kind, since a view no longer knows whether it is secret.
impl fmt::Debug for View<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.kind_name())
    }
}

impl View<'_> {
    /// The kind in words, such as "an integer", for messages.
    pub fn kind_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::Bool(_) => "a boolean",
            Self::Integer(_) => "an integer",
            Self::Float(_) => "a floating-point number",
            Self::String(_) => "text",
            Self::List(_) => "a list",
            Self::Map(_) => "a map",
        }
    }
}

impl Value {
    #[inline]
    pub(crate) fn new(data: Data) -> Self {
        Self { data, place: None, line: 0, marks: Marks::NONE }
    }

    /// An explicit null.
    pub fn null() -> Self {
        Self::default()
    }

    /// Text from a source that has no types. It is converted when it is read.
    pub fn text(text: &str) -> Self {
        Self::from(text).marked(Marks::TEXT)
    }

    /// The content, secrets included.
    #[inline]
    pub fn view(&self) -> View<'_> {
        match &self.data {
            Data::Null => View::Null,
            Data::Bool(flag) => View::Bool(*flag),
            Data::Signed(number) => View::Integer((*number).into()),
            Data::Unsigned(number) => View::Integer((*number).into()),
            Data::Float(number) => View::Float(*number),
            Data::String(text) => View::String(text),
            Data::List(items) => View::List(items),
            Data::Map(map) => View::Map(map),
            Data::Spelled(spelled) => spelled.0.view(),
            Data::Template(template) => View::String(&template.written),
        }
    }

    /// The map, if this is one.
    #[inline]
    pub fn as_map(&self) -> Option<&Map> {
        if let Data::Map(map) = &self.data { Some(map) } else { None }
    }

    /// Returns the map so that it can be changed, if this is one. A shared map is copied first.
    pub fn as_map_mut(&mut self) -> Option<&mut Map> {
        if let Data::Map(map) = &mut self.data { Some(Arc::make_mut(map)) } else { None }
    }

    /// Returns the items so that they can be changed, if this is a list. A shared list is copied first.
    pub fn as_list_mut(&mut self) -> Option<&mut Vec<Value>> {
        if let Data::List(items) = &mut self.data { Some(Arc::make_mut(items)) } else { None }
    }

    /// The string, secret or not, if this is one.
    pub fn as_str(&self) -> Option<&str> {
        if let View::String(text) = self.view() { Some(text) } else { None }
    }

    /// The text of a boolean, number or string as it was written, even if it is secret.
    pub fn to_text(&self) -> Option<String> {
        match (self.spelling(), self.view()) {
            (Some(text), _) | (None, View::String(text)) => Some(text.to_owned()),
            (None, View::Bool(flag)) => Some(flag.to_string()),
            (None, View::Integer(number)) => Some(number.to_string()),
            (None, View::Float(number)) => Some(format!("{number:?}")),
            (None, View::Null | View::List(_) | View::Map(_)) => None,
        }
    }

    /// Where the value came from. A merged map has the origin of its highest layer.
    pub fn origin(&self) -> Option<Origin> {
        self.place.clone().map(|place| Origin { place, line: self.line })
    }

    /// Names this value's origin as the source of `error`, unless the error has a source already.
    pub fn blame(&self, error: Error) -> Error {
        match self.origin() {
            Some(origin) => error.in_source(origin),
            None => error,
        }
    }

    /// Whether this value, or any within it, is secret.
    pub fn contains_secret(&self) -> bool {
        self.is_masked() || self.children().any(Self::contains_secret)
    }

    /// The same value, with everything in it marked secret.
    #[must_use]
    pub fn into_secret(mut self) -> Self {
        self.visit_mut(&mut |value| value.mark(Marks::SECRET));
        self
    }

    /// A copy in which nothing is marked secret, for printing or serializing on purpose.
    #[must_use]
    pub fn revealed(&self) -> Self {
        let mut copy = self.clone();
        copy.visit_mut(&mut |value| value.unmark(Marks::SECRET));
        copy
    }

    /// Records the line, starting at 1, on which a format found this value.
    #[inline]
    #[must_use]
    pub fn at_line(mut self, line: usize) -> Self {
        self.line = u32::try_from(line).unwrap_or(0);
        self
    }

    /// Records how a number or boolean was written, so that `1.10` reads as the string `"1.10"`.
    #[must_use]
    pub fn spelled(self, spelling: &str) -> Self {
        let redundant = !matches!(self.data, Data::Float(_)) && self.to_text().is_none_or(|text| text == spelling);
        if redundant { self } else { self.with_data(Data::Spelled(Arc::new((self.clone(), spelling.into())))) }
    }

    /// Lets this value also read as a list of one, for formats that write lists by repetition.
    #[must_use]
    pub fn repeatable(self) -> Self {
        self.marked(Marks::REPEATABLE)
    }

    /// The line that [`at_line`](Self::at_line) recorded, or 0.
    pub fn line(&self) -> usize {
        self.line as usize
    }

    /// Lets this text also read as a list of its lines.
    #[doc(hidden)]
    #[must_use]
    pub fn listed_by_line(self) -> Self {
        self.marked(Marks::LINES)
    }

    /// Makes sizes and durations in this value read as HOCON defines them.
    #[doc(hidden)]
    #[must_use]
    pub fn with_hocon_units(self) -> Self {
        self.marked(Marks::HOCON_UNITS)
    }

    /// Sets the place of every value within that has none yet.
    #[must_use]
    pub fn placed(mut self, place: Place) -> Self {
        let place = Arc::new(place);
        self.visit_mut(&mut |value| {
            value.place.get_or_insert_with(|| place.clone());
        });
        self
    }

    /// Sets the place of every value within.
    #[doc(hidden)]
    pub fn move_to(&mut self, place: Place) {
        let place = Arc::new(place);
        self.visit_mut(&mut |value| value.place = Some(place.clone()));
    }

    /// Whether this is [`text`](Self::text) that has no type yet.
    pub fn is_text(&self) -> bool {
        self.is_marked_text() && self.as_str().is_some()
    }

    /// Refuses a tree that is too deep or holds too many values, and otherwise counts them.
    ///
    /// # Errors
    /// The tree is past one of these `limits`.
    pub fn check_limits(&self, limits: &Limits) -> Result<usize> {
        fn count(value: &Value, depth: usize, total: &mut usize, limits: &Limits) -> Result<()> {
            *total += 1;
            if matches!(value.data, Data::Map(_) | Data::List(_)) {
                limits.check_depth(depth)?;
                value.children().try_for_each(|child| count(child, depth + 1, total, limits))?;
            }
            limits.check_values(*total)
        }
        let mut total = 0;
        count(self, 1, &mut total, limits).map(|()| total)
    }

    /// The items of a list or the values of a map.
    pub fn children(&self) -> impl Iterator<Item = &Value> {
        let items = if let Data::List(items) = &self.data { items.as_slice() } else { &[] };
        items.iter().chain(self.as_map().into_iter().flat_map(|map| map.iter().map(|(_, value)| value)))
    }

    /// Whether this is a secret scalar. Keys and the shape of a tree are not secret.
    pub(crate) fn is_masked(&self) -> bool {
        self.is_marked_secret() && !matches!(self.data, Data::Map(_) | Data::List(_))
    }

    pub(crate) fn spelling(&self) -> Option<&str> {
        if let Data::Spelled(spelled) = &self.data { Some(&spelled.1) } else { None }
    }

    #[inline]
    pub(crate) fn is_container(&self) -> bool {
        matches!(self.data, Data::Map(_) | Data::List(_))
    }

    #[inline]
    pub(crate) fn is_null(&self) -> bool {
        matches!(self.data, Data::Null)
    }

    /// A map with this value's origin, and no marks but `marks`.
    pub(crate) fn holding(&self, map: Map, marks: Marks) -> Self {
        Self { marks, ..self.with_data(Data::Map(map.into())) }
    }

    /// The entries, if this is a map.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.as_map().into_iter().flat_map(Map::iter)
    }

    /// Returns a value that has `data` as its content, and this value's origin and marks.
    pub(crate) fn with_data(&self, data: Data) -> Self {
        Self { data, place: self.place.clone(), line: self.line, marks: self.marks }
    }

    /// Copies this value's origin and secrecy to `derived`, which was worked out from it.
    pub(crate) fn pass_on(&self, mut derived: Self) -> Self {
        let secret = if self.contains_secret() { Marks::SECRET } else { Marks::NONE };
        derived.visit_mut(&mut |value| {
            value.place.clone_from(&self.place);
            value.line = self.line;
            value.mark(secret);
        });
        derived
    }

    /// Whether both values are the very same list or map, which makes comparing them needless.
    #[doc(hidden)]
    pub fn shares_content(&self, other: &Self) -> bool {
        match (&self.data, &other.data) {
            (Data::Map(left), Data::Map(right)) => Arc::ptr_eq(left, right),
            (Data::List(left), Data::List(right)) => Arc::ptr_eq(left, right),
            _ => false,
        }
    }

    /// Whether both values read alike as any type. Unlike `==`, this tells `0x10` from `16`.
    pub(crate) fn reads_as(&self, other: &Self) -> bool {
        let is_spelled_alike =
            || self.spelling().is_some() == other.spelling().is_some() || self.to_text() == other.to_text();
        self.is_plainly_same(other)
            || self.children_agree(other, Self::reads_as).unwrap_or_else(|| self == other && is_spelled_alike())
    }

    /// Whether the children of two lists or two maps pair up, and each pair `agrees`. Other values give `None`.
    fn children_agree(&self, other: &Self, agrees: fn(&Self, &Self) -> bool) -> Option<bool> {
        match (self.view(), other.view()) {
            (View::List(ours), View::List(theirs)) => {
                Some(ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| agrees(ours, theirs)))
            }
            (View::Map(ours), View::Map(theirs)) => {
                let is_matched =
                    |(key, ours): (&str, &Self)| theirs.get(key).is_some_and(|theirs| agrees(ours, theirs));
                Some(ours.len() == theirs.len() && ours.iter().all(is_matched))
            }
            _ => None,
        }
    }

    /// Whether both values read alike and have the same secrecy, order of keys and places. Lines and revisions may
    /// differ.
    #[doc(hidden)]
    pub fn is_identical(&self, other: &Self) -> bool {
        if !self.has_provenance_of(other) {
            return false;
        }
        if self.shares_content(other) {
            return true;
        }
        self.as_map().zip(other.as_map()).is_none_or(|(ours, theirs)| ours.has_order_of(theirs))
            && self.children_agree(other, Self::is_identical).unwrap_or_else(|| self.reads_as(other))
    }

    /// Whether this node has the marks and the source of `other`. Its content is not compared.
    pub(crate) fn has_provenance_of(&self, other: &Self) -> bool {
        self.marks == other.marks
            && match (self.place.as_deref(), other.place.as_deref()) {
                (Some(Place::Store { key: ours, .. }), Some(Place::Store { key: theirs, .. })) => ours == theirs,
                (Some(Place::File(ours)), Some(Place::File(theirs))) => ours.as_os_str() == theirs.as_os_str(),
                (ours, theirs) => ours == theirs,
            }
    }

    /// Whether a quick test shows the two values to be equal. After `false`, they may still be equal.
    #[inline]
    pub(crate) fn is_plainly_same(&self, other: &Self) -> bool {
        match (&self.data, &other.data) {
            (Data::String(left), Data::String(right)) => crate::value::key_hash::identical(left, right),
            (Data::Unsigned(left), Data::Unsigned(right)) => left == right,
            _ => self.shares_content(other),
        }
    }

    pub(crate) fn visit_mut(&mut self, visit: &mut impl FnMut(&mut Self)) {
        visit(self);
        match &mut self.data {
            Data::List(items) => {
                for item in Arc::make_mut(items) {
                    item.visit_mut(visit);
                }
            }
            Data::Map(map) => {
                for child in Arc::make_mut(map).values_mut() {
                    child.visit_mut(visit);
                }
            }
            _ => {}
        }
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        if self.is_plainly_same(other) {
            return true;
        }
        // A different spelling reads as a different string, so it is a different value.
        let same_spelling = self.spelling().zip(other.spelling()).is_none_or(|(left, right)| left == right);
        same_spelling
            && match (self.view(), other.view()) {
                (View::Float(left), View::Float(right)) => left == right || (left.is_nan() && right.is_nan()),
                (left, right) => left == right,
            }
    }
}

/// Writes compact JSON, with secrets masked.
impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.view() {
            _ if self.is_masked() => out.write_str(MASK),
            View::Float(number) if !number.is_finite() => write!(out, "{number:?}"),
            _ => out.write_str(&serde_json::to_string(&self.as_json()).map_err(|_| fmt::Error)?),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),* $(,)?) => {$(
        impl From<$source> for Value {
            #[inline]
            fn from(content: $source) -> Self {
                Self::new(Data::$variant(content.into()))
            }
        }
    )*};
}

value_from! {
    bool => Bool, i32 => Signed, i64 => Signed, u64 => Unsigned, f64 => Float,
    &str => String, String => String, Vec<Value> => List, Map => Map,
}
