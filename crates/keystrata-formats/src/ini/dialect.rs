//! Which tool a document belongs to, as far as that shows. It matters only for what an edit writes.

use super::read::{IniDocument, IniEntry, IniHeader};

/// These sections are typical of `setup.cfg` and `tox.ini`.
const PYTHON_SECTIONS: [&str; 7] = ["flake8", "metadata", "mypy", "pytest", "testenv", "tool:pytest", "tox"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum IniDialect {
    Aws,
    Git,
    Php,
    Python,
    Unknown,
}

impl IniDialect {
    pub(super) fn of(document: &IniDocument<'_>) -> Self {
        let has_section = |is_it: &dyn Fn(&str) -> bool| document.headers.iter().any(|header| is_it(&header.name));
        let is_aws_key = |entry: &IniEntry<'_>| {
            ["default.region", "default.output"].contains(&&*entry.name) || entry.name.starts_with("default.aws_")
        };
        if has_section(&|name| name.starts_with("profile ") || name.starts_with("services "))
            || document.headers.iter().any(IniHeader::is_group)
            || document.entries.iter().any(is_aws_key)
        {
            Self::Aws
        } else if has_section(&|name| name == "PHP") {
            Self::Php
        } else if document.headers.iter().any(|header| header.line.text.contains(" \""))
            || (has_section(&|name| ["core", "user", "alias"].contains(&name))
                && document.entries.iter().any(|entry| entry.first.indent() == "\t"))
        {
            Self::Git
        } else if has_section(&|name| PYTHON_SECTIONS.contains(&name))
            || document.entries.iter().any(|entry| entry.value.as_str().is_some_and(|text| text.contains('\n')))
        {
            Self::Python
        } else {
            Self::Unknown
        }
    }

    /// Tells whether the tool would misread `text` without double quotes.
    pub(super) fn needs_quotes(self, text: &str) -> bool {
        match self {
            Self::Git => text.contains([';', '#', '"']),
            Self::Php => text.contains([';', '=', '!', '"', '\'', '(', ')', '{', '}', '$']) && !text.contains(" & "),
            _ => false,
        }
    }

    pub(super) fn refuses_key(self, key: &str) -> bool {
        self == Self::Git && !key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    }

    /// Tells whether the tool takes quotes for a part of the value.
    pub(super) fn keeps_quotes(self) -> bool {
        matches!(self, Self::Aws | Self::Python)
    }

    /// Tells whether the tool reads `text` otherwise than we do, however that is written.
    pub(super) fn misreads(self, text: &str) -> bool {
        match self {
            Self::Git => text.contains('\n') || (text.contains('\\') && !text.contains('"')),
            Self::Php => text.contains('\n'),
            _ => false,
        }
    }
}
