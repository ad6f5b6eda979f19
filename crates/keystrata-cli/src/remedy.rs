//! The library's remedies name its functions. Here they become the command's flags.

/// A name in the library, and what does the same in the command.
const COUNTERPARTS: [(&str, &str); 16] = [
    (".format", "--format"),
    ("CopyJob", "keystrata copy"),
    ("CopyJob::overwrite", "--overwrite"),
    ("Documents::force", "--force"),
    ("Documents::inspect", "keystrata inspect"),
    ("Documents::replace", "keystrata edit"),
    ("Documents::trusted_signers", "--trusted-signers"),
    ("Documents::write", "keystrata set"),
    ("Encryptor::signed_by", "--sign-with"),
    ("Exports::allow", "--allow-env"),
    ("File::optional", "--optional-file"),
    ("Interpolation::allow_files", "--interpolate-files"),
    ("Interpolation::allow_urls", "--interpolate-urls"),
    ("StoreClient::history", "keystrata history"),
    ("StoreClient::put", "keystrata set"),
    ("generate_keys", "keystrata keygen"),
];

/// `text` with each `` `name` `` or `` `name("argument")` `` of the library's as the command spells it.
pub(crate) fn for_the_command(text: &str) -> String {
    text.split('`').map(|span| counterpart(span).unwrap_or_else(|| span.to_owned())).collect::<Vec<_>>().join("`")
}

fn counterpart(span: &str) -> Option<String> {
    let call = span.strip_suffix("\")").and_then(|open| open.split_once("(\""));
    let name = call.map_or(span, |(name, _)| name);
    let (_, ours) = COUNTERPARTS.iter().find(|(theirs, _)| *theirs == name)?;
    Some(call.map_or_else(|| (*ours).to_owned(), |(_, argument)| format!("{ours} {argument}")))
}
