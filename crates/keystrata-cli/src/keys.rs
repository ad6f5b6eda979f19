//! The flags that name keyrings, and the keys that each kind of command gets from them.

use std::path::PathBuf;

use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::{ArgMatches, Args};
use keystrata::decrypt::{Decryptor, Plaintext};
use keystrata::manage::Documents;
use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::sops::SopsKeys;
use keystrata::store::StoreClient;
use keystrata::{Error, ErrorKind, Limits, Result};
use keystrata_core::internal::{Ciphertext, by_longest_prefix, lies_beneath};

use crate::input::{SECRET_KEYRING_VARIABLE, SIGNER_VARIABLE, is_given, read_text, variable};
use crate::keyrings::{KeyringLoader, KeyringSource};
use crate::output::{note, usage};
use crate::project::ProjectContext;

const USUAL_KEYRING: &str = ".pubring.gpg";
const GUARD_VARIABLE: &str = "KEYSTRATA_SAME_READERS";

#[derive(Args)]
#[command(next_help_heading = "Keys")]
pub(crate) struct KeyFlags {
    /// The public keyring to encrypt to, of OpenPGP, age or SSH keys; also KEYSTRATA_KEYRING, which may hold the keys themselves
    #[arg(long, global = true, value_name = "FILE", default_value = USUAL_KEYRING)]
    keyring: PathBuf,
    /// The secret keyring to decrypt with; also KEYSTRATA_SECRET_KEYRING
    #[arg(long, global = true, value_name = "FILE", default_value = ".secring.gpg")]
    secret_keyring: PathBuf,
    /// Store and read values as they are, without encryption
    #[arg(long, global = true)]
    plaintext: bool,
    /// Accept only values that a key in this keyring signed for their path; also KEYSTRATA_TRUSTED_SIGNERS
    #[arg(long, global = true, value_name = "FILE")]
    trusted_signers: Option<PathBuf>,
    /// A file with the secret keyring's passphrase, or one on each line [default: KEYSTRATA_PASSPHRASE, then a prompt]
    #[arg(long, global = true, value_name = "FILE")]
    passphrase_file: Vec<PathBuf>,
    /// Refuse a write that changes who can read a value, or drops its signature; also KEYSTRATA_SAME_READERS
    #[arg(long, global = true, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    same_readers: Option<bool>,
    /// On a terminal, do not ask before such a write
    #[arg(long, global = true)]
    yes: bool,
}

#[derive(Args)]
pub(crate) struct SignFlags {
    /// Sign with the key in this secret keyring, binding the value to its path; also KEYSTRATA_SIGN_WITH
    #[arg(long, value_name = "SECRET_KEYRING")]
    sign_with: Option<PathBuf>,
    /// A file that holds the signing key's passphrase, if that is another one
    #[arg(long, value_name = "FILE", hide_short_help = true)]
    sign_passphrase_file: Option<PathBuf>,
}

/// What a command does with stored values, which decides the keyrings that it needs.
#[derive(Clone, Copy)]
pub(crate) enum Access<'a> {
    Read,
    /// The command stores bytes as they are, and so needs no keyring.
    Move,
    /// The command writes this key or tree.
    Write(&'a str, &'a SignFlags),
    ReadAndWrite(&'a str, &'a SignFlags),
}

/// The keyrings, as flags, variables and the project file choose them.
pub(crate) struct KeySettings {
    pub(crate) public: KeyringSource,
    pub(crate) secret: KeyringSource,
    pub(crate) trusted: Option<KeyringSource>,
    /// The public keyring that applies if none is given. It still knows the readers' names.
    usual_public: KeyringSource,
    usual_signer: Option<KeyringSource>,
    /// The keyrings to encrypt to, for each prefix. A public keyring that was given beats them all.
    pub(crate) readers: Vec<(String, Vec<KeyringSource>)>,
    pub(crate) plaintext: bool,
    same_readers: Option<bool>,
    project_guards: bool,
    pub(crate) asks: bool,
    pub(crate) loader: KeyringLoader,
    sops: SopsKeys,
}

impl KeyFlags {
    pub(crate) fn resolve(self, context: &ProjectContext, matches: &ArgMatches) -> Result<KeySettings> {
        let choose = |(flag, id), value: &PathBuf, name, own: &Option<PathBuf>| {
            let flag_value = if is_given(matches, id) { Some(value) } else { None };
            let chosen = KeyringSource::choose(flag, flag_value, name, own.as_ref());
            chosen.unwrap_or_else(|| KeyringSource::usual(flag, value))
        };
        let parse = |text: String| BoolishValueParser::new().parse_ref(&clap::Command::default(), None, text.as_ref());
        let guard = variable(GUARD_VARIABLE).map(parse).transpose();
        let guard = guard.map_err(|_| usage(format!("{GUARD_VARIABLE} is no boolean"), "set it to true or false"))?;
        let sources = |files: &Vec<PathBuf>| files.iter().map(|file| KeyringSource::usual("readers", file)).collect();
        Ok(KeySettings {
            public: choose(("--keyring", "keyring"), &self.keyring, "KEYSTRATA_KEYRING", &context.keyring),
            secret: choose(
                ("--secret-keyring", "secret_keyring"),
                &self.secret_keyring,
                SECRET_KEYRING_VARIABLE,
                &context.secret_keyring,
            ),
            trusted: KeyringSource::choose(
                "--trusted-signers",
                self.trusted_signers.as_ref(),
                "KEYSTRATA_TRUSTED_SIGNERS",
                context.trusted_signers.as_ref(),
            ),
            usual_public: KeyringSource::usual("keyring", context.keyring.as_deref().unwrap_or(USUAL_KEYRING.as_ref())),
            usual_signer: KeyringSource::choose("--sign-with", None, SIGNER_VARIABLE, context.sign_with.as_ref()),
            readers: context.readers.iter().map(|(prefix, files)| (prefix.clone(), sources(files))).collect(),
            plaintext: self.plaintext,
            same_readers: self.same_readers.or(guard),
            project_guards: context.same_readers == Some(true),
            asks: !self.yes,
            loader: KeyringLoader::new(self.passphrase_file),
            sops: SopsKeys::from_env(),
        })
    }
}

impl KeySettings {
    /// Drops the project's guard and the usual signer. A rotation is how readers change, and it keeps each
    /// signature unless its own flag says otherwise.
    pub(crate) fn for_rotation(self) -> Self {
        Self { project_guards: false, usual_signer: None, ..self }
    }

    pub(crate) fn signer(&self, signing: &SignFlags) -> Option<KeyringSource> {
        if let Some(file) = &signing.sign_with {
            return KeyringSource::choose("--sign-with", Some(file), SIGNER_VARIABLE, None);
        }
        if self.plaintext { None } else { self.usual_signer.clone() }
    }

    fn sops_keys(&self) -> Result<SopsKeys> {
        Ok(self.loader.given_passphrases()?.into_iter().fold(self.sops.clone(), SopsKeys::passphrase))
    }

    /// Whether sops's own keys may stand in for a secret keyring that no one has named.
    fn may_do_without_keyring(&self) -> bool {
        !self.secret.is_given && !self.secret.exists()
    }

    /// The decryptor for files. It may put off the error for a missing keyring until the keyring is needed,
    /// which is still in time, since a file is read at once.
    pub(crate) fn file_decryptor(&self) -> Result<SopsKeys> {
        let sops = self.sops_keys();
        match self.keyring_decryptor() {
            Err(error) if self.may_do_without_keyring() => {
                let sops = sops?;
                let missing = MissingKeyring {
                    error: beside_sops_keys(&sops, error),
                    has_sops_keys: sops.has_any(),
                    wants_signatures: self.trusted.is_some(),
                };
                Ok(sops.beside(missing))
            }
            keyring => Ok(sops?.beside(keyring?)),
        }
    }

    /// The decryptor for a store. A store may be empty for now, so having no key at all is an error at once.
    pub(crate) fn store_decryptor(&self) -> Result<SopsKeys> {
        if self.sops.has_any() {
            return self.file_decryptor();
        }
        Ok(self.sops_keys()?.beside(self.keyring_decryptor()?))
    }

    /// The decryptor reads the keyrings' files itself, so that a running watch picks up a change to them.
    fn keyring_decryptor(&self) -> Result<PgpDecryptor> {
        let unlocked = self.loader.unlocked(&self.secret)?;
        let decryptor = match self.secret.lasting_file() {
            Some(file) => {
                let mut decryptor = PgpDecryptor::from_file(file);
                for passphrase in self.loader.passphrases()? {
                    decryptor = decryptor.passphrase(passphrase);
                }
                decryptor
            }
            None => PgpDecryptor::from_keyring(unlocked),
        };
        let Some(trusted) = &self.trusted else { return Ok(decryptor) };
        Ok(match trusted.lasting_file() {
            Some(file) => decryptor.trusted_signers(file),
            None => decryptor.trusted_keyring(self.loader.read(trusted)?),
        })
    }

    pub(crate) fn documents(&self, client: StoreClient, access: Access<'_>) -> Result<Documents> {
        let writing = match access {
            Access::Write(path, signing) | Access::ReadAndWrite(path, signing) => Some((path, signing)),
            Access::Read | Access::Move => None,
        };
        let mut documents = if self.plaintext {
            let is_signed = self.trusted.as_ref().is_some_and(KeyringSource::is_flag)
                || writing.is_some_and(|(_, signing)| signing.sign_with.is_some());
            if is_signed && !matches!(access, Access::Move) {
                return Err(usage(
                    "a signature is kept inside the encryption, so plain text has none",
                    "drop --plaintext",
                ));
            }
            Documents::plain(client).sops_keys(self.sops_keys().unwrap_or_else(|_| self.sops.clone()))
        } else {
            self.encrypted(client, access)?
        };
        if !self.plaintext
            && let Some((path, signing)) = writing
        {
            documents = self.with_encryptors(documents, path, signing).map_err(or_plaintext)?;
        }
        if matches!(access, Access::Read) {
            return Ok(documents);
        }
        for (prefix, sources) in &self.readers {
            // Keyrings that cannot be used are an error for a write that needs them.
            if let Ok(usual) = self.encryptor(sources) {
                documents = documents.usual_readers(prefix, usual.recipients());
            }
        }
        documents = self.readable_keyrings(access).into_iter().fold(documents, Documents::known_keys);
        Ok(if self.same_readers.unwrap_or(self.project_guards) { documents.same_readers() } else { documents })
    }

    fn encrypted(&self, client: StoreClient, access: Access<'_>) -> Result<Documents> {
        let mut documents = Documents::encrypted(client);
        let reads = matches!(access, Access::Read | Access::ReadAndWrite(..));
        // A write needs no passphrase, and so does not fail for one.
        let sops_keys = match self.sops_keys() {
            Ok(keys) => keys,
            Err(error) if reads => return Err(error),
            Err(_) => self.sops.clone(),
        };
        if reads {
            documents = match self.loader.unlocked(&self.secret).map_err(or_plaintext) {
                Ok(keyring) => documents.secret_keyring(keyring),
                Err(error)
                    if matches!(access, Access::Read) && self.may_do_without_keyring() && sops_keys.has_any() =>
                {
                    documents.missing_secret_keyring(beside_sops_keys(&sops_keys, error))
                }
                Err(error) => return Err(error),
            };
        }
        documents = documents.sops_keys(sops_keys);
        if let Some(trusted) = &self.trusted
            && (reads || trusted.exists())
        {
            documents = documents.trusted_signers(self.loader.read(trusted)?);
        }
        Ok(documents)
    }

    pub(crate) fn public_keyrings(&self) -> impl Iterator<Item = &KeyringSource> {
        [&self.public].into_iter().chain(&self.trusted).chain(self.readers.iter().flat_map(|(_, sources)| sources))
    }

    /// Returns every keyring that can be read, to name readers and to see signatures. A write needs none of them.
    pub(crate) fn readable_keyrings(&self, access: Access<'_>) -> Vec<Keyring> {
        let public = self.public_keyrings().chain([&self.usual_public]);
        let is_open_already = matches!(access, Access::Read | Access::ReadAndWrite(..)) && !self.plaintext;
        let secret = if is_open_already { None } else { Some(self.secret_without_prompt()) };
        public.map(|source| self.loader.read(source)).chain(secret).flatten().collect()
    }

    /// Reads the secret keyring, without asking for its passphrase.
    pub(crate) fn secret_without_prompt(&self) -> Result<Keyring> {
        self.loader.unlocked_without_prompt(&self.secret)
    }

    fn encryptor(&self, sources: &[KeyringSource]) -> Result<Encryptor> {
        let keyrings = sources.iter().map(|source| self.loader.read(source)).collect::<Result<Vec<_>>>()?;
        Encryptor::new(&Keyring::joined(&keyrings)?)
    }

    fn with_encryptors(&self, mut documents: Documents, path: &str, signing: &SignFlags) -> Result<Documents> {
        let by_prefix = if self.public.is_given { &[] } else { &self.readers[..] };
        let around = by_longest_prefix(by_prefix, path);
        let is_tree = path.is_empty() || path.ends_with(['/', '.']);
        let mut chosen = Vec::new();
        if is_tree {
            chosen.extend(by_prefix.iter().filter(|(prefix, _)| lies_beneath(prefix, path)).cloned());
        }
        chosen.extend(around.cloned());
        if around.is_none() && (chosen.is_empty() || self.public.exists()) {
            chosen.insert(0, (String::new(), vec![self.public.clone()]));
        }
        let encryptors = chosen.into_iter().map(|(prefix, sources)| Ok((prefix, self.encryptor(&sources)?)));
        let encryptors = encryptors.collect::<Result<Vec<_>>>()?;
        let signer = self.unlocked_signer(signing)?;
        let mut signing_key = None;
        for (prefix, encryptor) in encryptors {
            let encryptor = if let Some(signer) = &signer { encryptor.signed_by(signer)? } else { encryptor };
            signing_key = encryptor.signer();
            documents = documents.encryptor_for(&prefix, encryptor);
        }
        if let Some(key) = signing_key
            && documents.trusts(std::slice::from_ref(&key)) == Some(false)
        {
            note(format_args!("notice: the signing key {key} is revoked or not among the trusted signers"));
        }
        Ok(documents)
    }

    fn unlocked_signer(&self, signing: &SignFlags) -> Result<Option<Keyring>> {
        match (self.signer(signing), &signing.sign_passphrase_file) {
            (Some(signer), Some(file)) => self.loader.read(&signer)?.unlock(&read_text(file)?).map(Some),
            (Some(signer), None) => self.loader.unlocked(&signer).map(Some),
            (None, Some(_)) => Err(usage("--sign-passphrase-file has no key to unlock", "give --sign-with")),
            (None, None) => Ok(None),
        }
    }
}

/// The error for a missing keyring, which says why the keys of sops do not stand in for it.
fn beside_sops_keys(keys: &SopsKeys, missing: Error) -> Error {
    match missing.remedy() {
        Some(remedy) if keys.has_any() => {
            let remedy = format!("{remedy}; the keys that sops would use open only sops documents");
            missing.with_remedy(remedy)
        }
        _ => missing,
    }
}

/// This decryptor joins the keys of sops where there is no secret keyring, and fails for every value that needs one.
struct MissingKeyring {
    error: Error,
    has_sops_keys: bool,
    wants_signatures: bool,
}

impl Decryptor for MissingKeyring {
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        let is_plain_text = Ciphertext::of(stored).is_none() && str::from_utf8(stored).is_ok();
        if is_plain_text && self.has_sops_keys && !self.wants_signatures {
            // Whoever has only the keys of sops has most likely forgotten to encrypt the file with it.
            return SopsKeys::from_environment(Default::default()).decrypt(key, stored, limits);
        }
        Err(self.error.clone())
    }

    fn checks_signatures(&self) -> bool {
        self.wants_signatures
    }

    fn decrypt_data_key(&self, _: &str, _: &[u8], _: &Limits) -> Result<Plaintext> {
        Err(Error::new(ErrorKind::WrongKey, "there is no secret keyring"))
    }
}

/// Adds `--plaintext` to the remedy, since someone without a keyring may not want encryption at all.
fn or_plaintext(error: Error) -> Error {
    let is_unreadable = error.kind() == ErrorKind::Keyring
        && std::error::Error::source(&error).is_some_and(|cause| cause.is::<std::io::Error>());
    if is_unreadable && let Some(remedy) = error.remedy() {
        let remedy = format!("{remedy}, or use --plaintext");
        return error.with_remedy(remedy);
    }
    error
}
