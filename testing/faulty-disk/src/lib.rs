//! Preloaded into keywell, this fails calls on the embedded store's files as a bad disk would.
//!
//! The file `fault` in the working directory says which: `CALL THREAD SKIPPED FAILED`. Of that call,
//! on threads whose names start so, the first `SKIPPED` succeed and the next `FAILED` fail. `*` is
//! any thread. Each failure is told on standard error.

#![cfg(target_os = "linux")]
#![allow(clippy::missing_safety_doc, reason = "each function has the contract of libc's own")]

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    fs,
    sync::Mutex,
};

const EIO: c_int = 5;
const ENOSPC: c_int = 28;
const O_CREAT: c_int = 0o100;
const RTLD_NEXT: isize = -1;

unsafe extern "C" {
    fn dlsym(handle: isize, name: *const c_char) -> *mut c_void;
    fn __errno_location() -> *mut c_int;
}

fn is_due(call: &str, path: &str) -> Option<()> {
    static SEEN: Mutex<(String, u64)> = Mutex::new((String::new(), 0));
    path.contains("keywell-data/store").then_some(())?;
    let plan = fs::read_to_string("fault").ok()?;
    let [wanted, threads, skipped, failed] = Vec::from_iter(plan.split(' '))[..] else {
        return None;
    };
    let thread = fs::read_to_string("/proc/thread-self/comm").ok()?;
    (wanted == call && (threads == "*" || thread.starts_with(threads))).then_some(())?;
    let mut seen = SEEN.lock().ok()?;
    *seen = (plan.clone(), if seen.0 == plan { seen.1 + 1 } else { 0 });
    (seen.1.checked_sub(skipped.parse().ok()?)? < failed.parse().ok()?).then_some(())?;
    drop(seen);
    eprintln!("faulty disk: {plan}");
    Some(())
}

fn opened(file: c_int) -> String {
    let path = fs::read_link(format!("/proc/self/fd/{file}")).unwrap_or_default();
    path.to_string_lossy().into()
}

unsafe fn named(path: *const c_char) -> String {
    unsafe { CStr::from_ptr(path) }.to_string_lossy().into()
}

/// With `halving`, half of the bytes are written before the call fails.
macro_rules! faulty {
    ($name:ident($($argument:ident: $kind:ty),*) -> $result:ty, $path:expr, $error:ident
     $(, halving $bytes:ident)?) => {
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($argument: $kind),*) -> $result {
            type Real = unsafe extern "C" fn($($kind),*) -> $result;
            unsafe {
                let name = concat!(stringify!($name), "\0").as_ptr().cast();
                let real = std::mem::transmute::<*mut c_void, Real>(dlsym(RTLD_NEXT, name));
                if is_due(stringify!($name), &$path).is_none() {
                    return real($($argument),*);
                }
                faulty!(@half real($($argument),*) $($bytes)?);
                *__errno_location() = $error;
                -1
            }
        }
    };
    (@half $real:ident($($argument:ident),*)) => {};
    (@half $real:ident($($argument:ident),*) $bytes:ident) => {
        let $bytes = $bytes / 2;
        $real($($argument),*);
    };
}

faulty!(write(file: c_int, data: *const c_void, bytes: usize) -> isize, opened(file), ENOSPC, halving bytes);
faulty!(pwrite64(file: c_int, data: *const c_void, bytes: usize, at: i64) -> isize, opened(file), ENOSPC, halving bytes);
faulty!(fsync(file: c_int) -> c_int, opened(file), EIO);
faulty!(fdatasync(file: c_int) -> c_int, opened(file), EIO);
faulty!(ftruncate64(file: c_int, bytes: i64) -> c_int, opened(file), EIO);
faulty!(rename(from: *const c_char, to: *const c_char) -> c_int, named(to), ENOSPC);
faulty!(unlink(path: *const c_char) -> c_int, named(path), EIO);
faulty!(mkdir(path: *const c_char, mode: u32) -> c_int, named(path), ENOSPC);
faulty!(
    open64(path: *const c_char, flags: c_int, mode: u32) -> c_int,
    if flags & O_CREAT == 0 { String::new() } else { named(path) },
    ENOSPC
);
