//! The flags that name keyrings.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use clap::Args;
use keystrata::manage::Documents;
use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::store::StoreClient;
use keystrata::{Credential, Error, ErrorKind, Result};

use crate::input::credential;
use crate::output::usage;

pub(crate) const PASSPHRASE_VARIABLE: &str = "KEYSTRATA_PASSPHRASE";

#[derive(Args)]
#[command(next_help_heading = "Keys")]
pub(crate) struct KeyFlags {
    /// The public keyring to encrypt to
    #[arg(long, global = true, value_name = "FILE", default_value = ".pubring.gpg")]
    pub(crate) keyring: PathBuf,
    /// The secret keyring to decrypt with
    #[arg(long, global = true, value_name = "FILE", default_value = ".secring.gpg")]
    pub(crate) secret_keyring: PathBuf,
    /// Store and read values as they are, without encryption
    #[arg(long, global = true)]
    pub(crate) plaintext: bool,
    /// Accept only values that a key in this keyring signed for their path
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) trusted_signers: Option<PathBuf>,
    /// A file that holds the secret keyring's passphrase [default: KEYSTRATA_PASSPHRASE, then a prompt]
    #[arg(long, global = true, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
    /// Asked for at most once, however many sources need it.
    #[arg(skip)]
    passphrase: OnceLock<Option<Credential>>,
}

#[derive(Args)]
pub(crate) struct SignFlags {
    /// Sign with the key in this secret keyring, binding the value to its path
    #[arg(long, value_name = "SECRET_KEYRING")]
    sign_with: Option<PathBuf>,
    /// A file that holds the signing key's passphrase, if that is another one
    #[arg(long, value_name = "FILE", requires = "sign_with", hide_short_help = true)]
    sign_passphrase_file: Option<PathBuf>,
}

/// What a command does with stored values, which decides the keyrings that it needs.
#[derive(Clone, Copy)]
pub(crate) enum Access<'a> {
    Read,
    Write(&'a SignFlags),
    ReadAndWrite(&'a SignFlags),
}

pub(crate) fn prompt(question: &str) -> Result<Credential> {
    let unable = || {
        Error::new(ErrorKind::Keyring, "a passphrase is needed, and there is no terminal to ask on")
            .with_remedy("give --passphrase-file, or set KEYSTRATA_PASSPHRASE")
    };
    if !std::io::stderr().is_terminal() {
        return Err(unable());
    }
    rpassword::prompt_password(question).map(Credential::from).map_err(|_| unable())
}

fn ask_for(keyring: &Path) -> Result<Credential> {
    prompt(&format!("Passphrase for {}: ", keyring.display())).map_err(|error| error.in_source(keyring.display()))
}

impl KeyFlags {
    /// The passphrase from the file or the variable. The file may be a pipe, so it is read once.
    pub(crate) fn given_passphrase(&self) -> Result<Option<Credential>> {
        if let Some(known) = self.passphrase.get() {
            return Ok(known.clone());
        }
        let given = credential(self.passphrase_file.as_deref(), PASSPHRASE_VARIABLE)?;
        Ok(given.map(|given| self.passphrase.get_or_init(|| Some(given)).clone()).unwrap_or_default())
    }

    fn passphrase_of_secret_keyring(&self, keyring: &Keyring) -> Result<Option<Credential>> {
        match self.given_passphrase()? {
            None if keyring.is_locked() => {
                ask_for(&self.secret_keyring).map(|typed| self.passphrase.get_or_init(|| Some(typed)).clone())
            }
            given => Ok(given),
        }
    }

    pub(crate) fn unlocked_secret_keyring(&self) -> Result<Keyring> {
        let keyring = Keyring::from_file(&self.secret_keyring)?;
        self.passphrase_of_secret_keyring(&keyring)?
            .map_or(Ok(keyring.clone()), |passphrase| keyring.unlock(&passphrase))
    }

    /// It reads the files itself, so that a running watch picks up a change to them.
    pub(crate) fn decryptor(&self) -> Result<PgpDecryptor> {
        let passphrase = self.passphrase_of_secret_keyring(&Keyring::from_file(&self.secret_keyring)?)?;
        let mut decryptor = PgpDecryptor::from_file(&self.secret_keyring);
        if let Some(passphrase) = passphrase {
            decryptor = decryptor.passphrase(passphrase);
        }
        if let Some(file) = &self.trusted_signers {
            decryptor = decryptor.trusted_signers(file);
        }
        Ok(decryptor)
    }

    fn encryptor(&self, signing: &SignFlags) -> Result<Encryptor> {
        let encryptor = Encryptor::new(&Keyring::from_file(&self.keyring)?)?;
        let Some(path) = &signing.sign_with else { return Ok(encryptor) };
        let mut signer = Keyring::from_file(path)?;
        if signer.is_locked() {
            let own = signing.sign_passphrase_file.as_deref().map(crate::input::read_text).transpose()?;
            signer = signer.unlock(&own.or(self.given_passphrase()?).map_or_else(|| ask_for(path), Ok)?)?;
        }
        encryptor.signed_by(&signer)
    }

    pub(crate) fn documents(&self, client: StoreClient, access: Access<'_>) -> Result<Documents> {
        let signing =
            if let Access::Write(signing) | Access::ReadAndWrite(signing) = access { Some(signing) } else { None };
        if self.plaintext {
            if self.trusted_signers.is_some() || signing.is_some_and(|signing| signing.sign_with.is_some()) {
                return Err(usage(
                    "a signature is kept inside the encryption, so plain text has none",
                    "drop --plaintext",
                ));
            }
            return Ok(Documents::plain(client));
        }
        let mut documents = Documents::encrypted(client);
        if !matches!(access, Access::Write(_)) {
            documents = documents.secret_keyring(self.unlocked_secret_keyring().map_err(or_plaintext)?);
            if let Some(file) = &self.trusted_signers {
                documents = documents.trusted_signers(Keyring::from_file(file)?);
            }
        }
        if let Some(signing) = signing {
            documents = documents.encryptor(self.encryptor(signing).map_err(or_plaintext)?);
        }
        Ok(documents)
    }
}

/// Someone without a keyring may not want encryption at all.
fn or_plaintext(error: Error) -> Error {
    let is_unreadable = error.kind() == ErrorKind::Keyring
        && std::error::Error::source(&error).is_some_and(|cause| cause.is::<std::io::Error>());
    match error.remedy().filter(|_| is_unreadable).map(|remedy| format!("{remedy}, or use --plaintext")) {
        Some(remedy) => error.with_remedy(remedy),
        None => error,
    }
}
