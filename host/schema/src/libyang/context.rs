//! Loads a module set into a libyang context, and explains its failures.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_void};
use std::ptr::{null, null_mut};

use yang5::ffi;

use super::locate::locate;
use super::top_extensions::Hidden;
use super::{optional, text};
use crate::{Error, Features, Implement, ModuleSet, Source};

const OPTIONS: u32 = ffi::LY_CTX_EXPLICIT_COMPILE
    | ffi::LY_CTX_DISABLE_SEARCHDIRS
    | ffi::LY_CTX_REF_IMPLEMENTED
    | ffi::LY_CTX_NO_YANGLIBRARY
    | ffi::LY_CTX_STATIC_PLUGINS_ONLY;

pub(super) struct Context<'a> {
    raw: *mut ffi::ly_ctx,
    imports: Box<Imports<'a>>,
}

/// Answers libyang's requests for modules.
struct Imports<'a> {
    set: &'a ModuleSet,
    /// Keeps the texts alive while libyang reads them.
    lent: RefCell<Vec<CString>>,
}

impl<'a> Context<'a> {
    /// A module that is implemented only because another augments it or refers to it has its
    /// features off, unless that leaves one of its types with no value, as it does `ietf-nat`.
    pub(super) fn compile(set: &'a ModuleSet) -> Result<Self, Error> {
        match Self::with_options(set, OPTIONS) {
            Err(error) if error.message.contains("(or all disabled)") => {
                Self::with_options(set, OPTIONS | ffi::LY_CTX_ENABLE_IMP_FEATURES)
            }
            result => result,
        }
    }

    fn with_options(set: &'a ModuleSet, options: u32) -> Result<Self, Error> {
        let mut context =
            Self { raw: null_mut(), imports: Box::new(Imports { set, lent: RefCell::default() }) };
        // SAFETY: `imports` is boxed and dropped after the context, so the callback's pointer
        // stays good. The other arguments outlive the calls that take them.
        unsafe {
            ffi::ly_log_options(ffi::LY_LOSTORE);
            if ffi::ly_ctx_new(null(), options, &mut context.raw) != ffi::LY_ERR::LY_SUCCESS {
                return Err(Error::new("libyang could not start"));
            }
            let imports: *const Imports = &*context.imports;
            ffi::ly_ctx_set_module_imp_clb(context.raw, Some(import), imports.cast_mut().cast());
            for wanted in &set.implement {
                context.load(wanted)?;
            }
            ffi::ly_err_clean(context.raw, null_mut());
            let hidden = Hidden::take(&context.modules());
            if ffi::ly_ctx_compile(context.raw) != ffi::LY_ERR::LY_SUCCESS {
                return Err(context.failure(None));
            }
            hidden.restore();
        }
        Ok(context)
    }

    unsafe fn load(&self, wanted: &Implement) -> Result<(), Error> {
        let source = self.imports.set.find(&wanted.module, None);
        let source = source
            .ok_or_else(|| Error::new(format!("there is no module called {}", wanted.module)))?;
        let features: Vec<CString> = match &wanted.features {
            Features::All => vec![c"*".to_owned()],
            Features::Only(names) => names.iter().map(|name| c_string(name)).collect(),
        };
        let mut features: Vec<_> = features.iter().map(|name| name.as_ptr()).collect();
        features.push(null());
        let revision = source.header.revision.as_deref().map(c_string);
        ffi::ly_err_clean(self.raw, null_mut());
        let module = ffi::ly_ctx_load_module(
            self.raw,
            c_string(&wanted.module).as_ptr(),
            revision.as_ref().map_or(null(), |date| date.as_ptr()),
            features.as_mut_ptr(),
        );
        match module.is_null() {
            true => Err(self.failure(Some(source))),
            false => Ok(()),
        }
    }

    /// libyang's first error is the cause; the later ones say what it was doing.
    unsafe fn failure(&self, loading: Option<&Source>) -> Error {
        let first = ffi::ly_err_first(self.raw).as_ref();
        let errors: Vec<_> = std::iter::successors(first, |item| item.next.as_ref())
            .filter(|item| item.level == ffi::LY_LOG_LEVEL::LY_LLERR)
            .collect();
        let Some(cause) = errors.first() else {
            return Error::new("libyang refused the modules and gave no reason");
        };
        let set = self.imports.set;
        // libyang quotes one byte of a character that it does not expect, which is not UTF-8.
        let mut message = optional(cause.msg)
            .unwrap_or("a character outside ASCII is not allowed here; is it a no-break space?")
            .trim_end_matches('.')
            .to_owned();
        let parsing = errors.iter().find_map(|item| {
            let rest = text(item.msg).strip_prefix("Parsing ")?;
            set.find(rest.split('"').nth(1)?, None)
        });
        let path = optional(cause.schema_path).or(optional(cause.data_path));
        let named = path.and_then(|path| locate(set, path));
        let source = parsing.or(named.map(|(source, _)| source)).or(loading);
        let mut line = (cause.line > 0).then_some(cause.line as u32);
        let is_include = message.starts_with("Including ") && message.ends_with("not found");
        if is_include || message.starts_with("Loading ") || message.starts_with("Data model ") {
            let missing = message.split('"').nth(1).unwrap_or_default().to_owned();
            let name = missing.split('@').next().unwrap_or_default();
            line = source.and_then(|source| {
                source
                    .line_of(|it| matches!(it.keyword, "import" | "include") && it.argument == name)
            });
            let kind = if is_include { "submodule" } else { "module" };
            message =
                format!("cannot find the {kind} {missing}; put its .yang file beside this one");
        } else if let Some(path) = path {
            line = line.or_else(|| named.filter(|(named, _)| source == Some(named))?.1);
            message = format!("{message} (at {path})");
        }
        match source {
            Some(source) => Error::at(&source.file, line, message),
            None => Error::new(message),
        }
    }

    pub(super) unsafe fn modules(&self) -> Vec<&ffi::lys_module> {
        let mut at = 0;
        std::iter::from_fn(|| ffi::ly_ctx_get_module_iter(self.raw, &mut at).as_ref()).collect()
    }
}

impl Drop for Context<'_> {
    fn drop(&mut self) {
        // SAFETY: the pointer is null or came from `ly_ctx_new`, and is not used again.
        unsafe { ffi::ly_ctx_destroy(self.raw) }
    }
}

/// Text with a NUL in it becomes the empty string, which names nothing.
fn c_string(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

unsafe extern "C" fn import(
    module: *const c_char,
    module_revision: *const c_char,
    submodule: *const c_char,
    submodule_revision: *const c_char,
    imports: *mut c_void,
    format: *mut ffi::LYS_INFORMAT::Type,
    yang: *mut *const c_char,
    free: *mut ffi::ly_module_imp_data_free_clb,
) -> ffi::LY_ERR::Type {
    let imports = &*imports.cast::<Imports>();
    let found = match optional(submodule) {
        Some(name) => imports.set.find(name, optional(submodule_revision)),
        None => imports.set.find(text(module), optional(module_revision)),
    };
    let Some(source) = found else {
        return ffi::LY_ERR::LY_ENOTFOUND;
    };
    let lent = c_string(&source.text);
    *format = ffi::LYS_INFORMAT::LYS_IN_YANG;
    *yang = lent.as_ptr();
    *free = None;
    imports.lent.borrow_mut().push(lent);
    ffi::LY_ERR::LY_SUCCESS
}
