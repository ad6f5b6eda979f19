//! Which stored keys lie beneath a prefix that people have written, as in a project's list of readers.

/// Whether `key` is `prefix` or lies in its tree: `app` has `app/db`, but not `apple`.
pub fn lies_beneath(key: &str, prefix: &str) -> bool {
    let prefix = prefix.trim_start_matches('/');
    key.trim_start_matches('/').strip_prefix(prefix).is_some_and(|rest| {
        prefix.is_empty() || rest.is_empty() || prefix.ends_with(['/', '.']) || rest.starts_with(['/', '.'])
    })
}

/// Returns the choice with the longest prefix that `key` lies beneath.
pub fn by_longest_prefix<'a, T>(choices: &'a [(String, T)], key: &str) -> Option<&'a (String, T)> {
    let fitting = choices.iter().filter(|(prefix, _)| lies_beneath(key, prefix));
    fitting.max_by_key(|(prefix, _)| prefix.trim_start_matches('/').len())
}
