//! The library's remedies name its functions. Here they become the command's flags.

/// Each pair is a name in the library, and what does the same in the command. No name is spelled as a
/// key of a configuration could be, since messages quote those too.
const COUNTERPARTS: &[(&str, &str)] = &[
    (".format(\"ini\")", "--format ini"),
    (".format(\"yaml\")", "--format yaml"),
    ("AgeKeyring::encrypt", "keystrata set"),
    ("ApplyJob::allow_partial", "--allow-partial"),
    ("ApplyJob::prune", "--prune"),
    ("CopyJob::overwrite", "--overwrite"),
    ("Documents::apply", "keystrata apply"),
    ("Documents::force", "--force"),
    ("Documents::inspect", "keystrata inspect"),
    ("Documents::plain", "--plaintext"),
    ("Documents::read", "keystrata get"),
    ("Documents::replace", "keystrata edit"),
    ("Documents::rollback", "keystrata rollback"),
    ("Documents::rotate", "keystrata rotate"),
    ("Documents::same_readers", "--same-readers=false"),
    ("Documents::trusted_signers", "--trusted-signers"),
    ("Documents::write", "keystrata set"),
    ("Encryptor::signed_by", "--sign-with"),
    ("Exports::allow", "--allow-env"),
    ("File::keyring", "--secure-file"),
    ("File::new", "--file"),
    ("File::optional", "--optional-file"),
    ("Fleet::abort_rollout", "keystrata rollout --abort"),
    ("Fleet::status", "keystrata status"),
    ("Interpolation::allow_files", "--interpolate-files"),
    ("Interpolation::allow_urls", "--interpolate-urls"),
    ("Limits::with_max_bytes", "--max-bytes"),
    ("Limits::with_max_depth", "--max-depth"),
    ("Limits::with_max_values", "--max-values"),
    ("PgpDecryptor::trusted_signers", "--trusted-signers"),
    ("Remote::allow_plaintext", "--allow-plaintext"),
    ("Remote::cache_keyring", "--cache-keyring"),
    ("Remote::keyring", "--secure-remote"),
    ("Rollout::allow_silent", "--allow-silent"),
    ("Rollout::patience", "--patience"),
    ("Rotation::back_up_in", "--backup-dir"),
    ("StoreClient::history", "keystrata history"),
    ("StoreClient::list", "keystrata list"),
    ("StoreClient::put", "keystrata set"),
    ("age::generate_keys", "keystrata keygen --age"),
    ("pgp::generate_keys", "keystrata keygen"),
    ("store::CopyJob", "keystrata copy"),
];

/// The agent's options and methods, with the flag for each. A flag stands in these messages without backticks.
const AGENT_FLAGS: &[(&str, &str)] = &[
    ("`Agent::preview`", "--dry-run"),
    ("`Agent::supervise`", "--on-change"),
    ("`Options::checks`", "--check"),
    ("`Options::command_timeout`", "--command-timeout"),
    ("`Options::health_address`", "--health"),
    ("`Options::ready_file`", "--ready-file"),
    ("`Options::templates`", "--template"),
];

/// Respells each `` `name` `` or `` `name("argument")` `` of the library's in `text` as the command spells it.
pub(crate) fn for_the_command(text: &str) -> String {
    let mut text = text.to_owned();
    for (name, flag) in AGENT_FLAGS {
        text = text.replace(name, flag);
    }
    text.split('`').map(|span| counterpart(span).unwrap_or_else(|| span.to_owned())).collect::<Vec<_>>().join("`")
}

fn counterpart(span: &str) -> Option<String> {
    let find = |name: &str| COUNTERPARTS.iter().find(|(theirs, _)| *theirs == name).map(|(_, ours)| *ours);
    if let Some((name, argument)) = span.strip_suffix("\")").and_then(|open| open.split_once("(\""))
        && name.contains("::")
    {
        return Some(format!("{} {argument}", find(name)?));
    }
    find(span).map(str::to_owned)
}
