//! Follows a variable's type down to the member that holds a lock.

use std::{cell::Cell, collections::HashMap};

use collector_common::Address;
use gimli::{AttributeValue, DebuggingInformationEntry, Reader as _, UnitOffset, UnitRef};

use super::Reader;
use crate::process::Stack;

type Entry = DebuggingInformationEntry<Reader>;

/// The entries that one frame's search may read. Types can refer to each other without end.
const MOST_ENTRIES: usize = 200_000;
const DEEPEST: usize = 24;

/// How the names of a library's types begin, with their namespaces.
#[rustfmt::skip]
const LIBRARIES: &[&str] = &[
    "std::", "core::", "alloc::", "absl::", "boost::", "lock_api::", "parking_lot", "crossbeam", "__", "pthread_", "sem_t",
    "mtx_t", "cnd_t", "(",
];

#[derive(Clone, Copy)]
pub enum Place {
    Memory(u64),
    /// Its first word, which is in a register or has been computed.
    Value(u64),
}

impl Place {
    pub fn number(self) -> u64 {
        let (Self::Memory(number) | Self::Value(number)) = self;
        number
    }
}

/// The later says more.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum LockName {
    /// `Mutex<Ledger>`, by what it guards.
    Type(String),
    /// `Account::mu`
    Member(String),
}

impl LockName {
    pub fn into_text(self) -> String {
        let (Self::Type(text) | Self::Member(text)) = self;
        text
    }
}

pub struct Types<'a> {
    unit: UnitRef<'a, Reader>,
    stack: Stack<'a>,
    lock: u64,
    /// The outermost namespace of each type that lies in one.
    namespaces: HashMap<UnitOffset, UnitOffset>,
    entries_left: Cell<usize>,
}

/// A type with no qualifiers, and the last name that it had on the way.
struct Type {
    entry: Entry,
    name: Option<String>,
}

fn is_composite(entry: &Entry) -> bool {
    matches!(
        entry.tag(),
        gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type | gimli::DW_TAG_union_type
    )
}

/// `Mutex<shop::Ledger>` gives `Mutex<Ledger>`.
fn without_paths(name: &str) -> String {
    let parts = name.split_inclusive(['<', '>', ',', ' ', '(', '&']);
    parts.filter_map(|it| it.rsplit("::").next()).collect()
}

impl<'a> Types<'a> {
    pub fn new(unit: UnitRef<'a, Reader>, stack: Stack<'a>, lock: Address) -> Self {
        let (mut namespaces, mut entries, mut outermost) = (HashMap::new(), unit.entries(), None);
        while let Ok(Some(entry)) = entries.next_dfs() {
            if entry.depth() == 1 {
                outermost = (entry.tag() == gimli::DW_TAG_namespace).then(|| entry.offset());
            } else if let Some(namespace) = outermost.filter(|_| is_composite(entry)) {
                namespaces.insert(entry.offset(), namespace);
            }
        }
        Self { unit, stack, lock: lock.0, namespaces, entries_left: Cell::new(MOST_ENTRIES) }
    }

    pub fn search(&self, variable: &Entry, place: Place) -> Option<LockName> {
        let origin = self.follow(variable, gimli::DW_AT_abstract_origin);
        self.in_value(&self.type_of(origin.as_ref().unwrap_or(variable))?, place, 0)
    }

    fn spend(&self) -> Option<()> {
        self.entries_left.get().checked_sub(1).map(|left| self.entries_left.set(left))
    }

    fn follow(&self, entry: &Entry, name: gimli::DwAt) -> Option<Entry> {
        self.spend()?;
        let offset = match entry.attr_value(name)? {
            AttributeValue::UnitRef(offset) => offset,
            AttributeValue::DebugInfoRef(offset) => offset.to_unit_offset(&self.unit.header)?,
            _ => return None,
        };
        self.unit.entry(offset).ok()
    }

    fn name(&self, entry: &Entry) -> Option<String> {
        let text = self.unit.attr_string(entry.attr_value(gimli::DW_AT_name)?).ok()?;
        Some(text.to_string_lossy().ok()?.chars().take(200).collect())
    }

    fn type_of(&self, entry: &Entry) -> Option<Type> {
        let (mut entry, mut name) = (self.follow(entry, gimli::DW_AT_type)?, None);
        for _ in 0..DEEPEST {
            name = self.name(&entry).or(name);
            match entry.tag() {
                gimli::DW_TAG_typedef
                | gimli::DW_TAG_const_type
                | gimli::DW_TAG_volatile_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type => entry = self.follow(&entry, gimli::DW_AT_type)?,
                _ => return Some(Type { entry, name }),
            }
        }
        None
    }

    fn children(&self, parent: &Entry) -> Vec<Entry> {
        let (mut all, tree) = (Vec::new(), self.unit.entries_tree(Some(parent.offset())));
        let Ok(mut tree) = tree else { return all };
        let Ok(mut children) = tree.root().map(|it| it.children()) else { return all };
        while let (Ok(Some(child)), Some(())) = (children.next(), self.spend()) {
            all.push(child.entry().clone());
        }
        all
    }

    /// Members and base classes, each with its offset and its type.
    fn members(&self, of: &Type) -> Vec<(Entry, u64, Type)> {
        let describe = |member: Entry| {
            matches!(member.tag(), gimli::DW_TAG_member | gimli::DW_TAG_inheritance)
                .then_some(())?;
            let offset = member.attr_value(gimli::DW_AT_data_member_location)?.udata_value()?;
            let own = self.type_of(&member)?;
            Some((member, offset, own))
        };
        self.children(&of.entry).into_iter().filter_map(describe).collect()
    }

    fn size(&self, of: &Type, depth: usize) -> Option<u64> {
        if of.entry.tag() != gimli::DW_TAG_array_type || depth > DEEPEST {
            return of.entry.attr_value(gimli::DW_AT_byte_size)?.udata_value();
        }
        let count = |range: &Entry| {
            let number = |name| range.attr_value(name)?.udata_value();
            number(gimli::DW_AT_count).or_else(|| number(gimli::DW_AT_upper_bound)?.checked_add(1))
        };
        let element = self.size(&self.type_of(&of.entry)?, depth + 1)?;
        self.children(&of.entry).iter().try_fold(element, |size, it| size.checked_mul(count(it)?))
    }

    fn is_in_library(&self, of: &Type) -> bool {
        let namespace = self.namespaces.get(&of.entry.offset());
        let namespace = namespace.and_then(|&it| self.name(&self.unit.entry(it).ok()?));
        let path = namespace.map(|it| it + "::").or(of.name.clone());
        path.is_none_or(|path| LIBRARIES.iter().any(|it| path.starts_with(it)))
    }

    /// A variable, or a part of one: the lock is in it, or in what it points to.
    fn in_value(&self, of: &Type, place: Place, depth: usize) -> Option<LockName> {
        (depth < DEEPEST).then_some(())?;
        if let Place::Memory(at) = place
            && let Some(name) = self.in_object(of, at, depth)
        {
            return Some(name);
        }
        match of.entry.tag() {
            gimli::DW_TAG_pointer_type
            | gimli::DW_TAG_reference_type
            | gimli::DW_TAG_rvalue_reference_type => {
                let target = match place {
                    Place::Memory(at) => self.stack.word(at)?.0,
                    Place::Value(value) => value,
                };
                self.in_value(&self.type_of(&of.entry)?, Place::Memory(target), depth + 1)
            }
            _ if is_composite(&of.entry) => {
                let within = |(_, offset, own): (Entry, u64, Type)| {
                    let place = match place {
                        // Only the stack was copied.
                        Place::Memory(at) => Place::Memory(
                            Some(at.wrapping_add(offset))
                                .filter(|&it| self.stack.word(it).is_some())?,
                        ),
                        Place::Value(_) => Some(place).filter(|_| offset == 0)?,
                    };
                    self.in_value(&own, place, depth + 1)
                };
                self.members(of).into_iter().filter_map(within).max()
            }
            _ => None,
        }
    }

    /// An object at `start`: the lock is in it. The innermost type of the program's own names it.
    fn in_object(&self, of: &Type, start: u64, depth: usize) -> Option<LockName> {
        let size = self.size(of, 0).filter(|_| depth < DEEPEST)?;
        let offset = self.lock.checked_sub(start).filter(|&it| it < size)?;
        if of.entry.tag() == gimli::DW_TAG_array_type {
            let element = self.type_of(&of.entry)?;
            let within = offset.checked_rem(self.size(&element, 0)?)?;
            return self.in_object(&element, self.lock - within, depth + 1);
        }
        is_composite(&of.entry).then_some(())?;
        let holds = |(_, at, own): &(Entry, u64, Type)| {
            offset.checked_sub(*at).zip(self.size(own, 0)).is_some_and(|(at, size)| at < size)
        };
        let member = self.members(of).into_iter().find(holds);
        let inner =
            member.as_ref().and_then(|(_, at, own)| self.in_object(own, start + at, depth + 1));
        let name = of.name.as_deref().unwrap_or_default();
        let own = if self.is_in_library(of) {
            let guards = ["Mutex<", "RwLock<"].iter().any(|it| name.starts_with(it));
            guards.then(|| LockName::Type(without_paths(name)))
        } else {
            let member = member.and_then(|it| self.name(&it.0));
            member.map(|it| {
                LockName::Member(format!("{}::{it}", name.split('<').next().unwrap_or(name)))
            })
        };
        // A program's own wrapper of a lock, which has no other member, says less than its user does.
        let is_wrapper = || depth > 0 && self.members(of).len() == 1;
        match inner {
            Some(LockName::Member(_)) => inner,
            _ if matches!(own, Some(LockName::Member(_))) && is_wrapper() => {
                own.map(|it| LockName::Type(it.into_text()))
            }
            _ => own.or(inner),
        }
    }
}
