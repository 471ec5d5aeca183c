//! Hints to the processor and the kernel for a table that is read at random. They change no result.
//! `docs/performance.md` has what they gain.

const CACHE_LINE: usize = 64;

/// Starts loading all of `value`, without waiting for it.
#[inline]
pub fn prefetch<T>(value: &T) {
    for offset in (0..size_of::<T>()).step_by(CACHE_LINE) {
        let line = std::ptr::from_ref(value).cast::<i8>().wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 has SSE, and a prefetch accesses nothing that a program can see.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line);
        }
        #[cfg(not(target_arch = "x86_64"))]
        let _ = line;
    }
}

/// An empty vector with room for `len` items, on huge pages if it is large and the kernel agrees.
/// With small pages nearly every look-up misses the TLB too.
pub fn with_huge_pages<T>(len: usize) -> Vec<T> {
    let mut items = Vec::<T>::with_capacity(len);
    advise_huge_pages(items.spare_capacity_mut());
    items
}

#[cfg(target_os = "linux")]
fn advise_huge_pages<T>(memory: &mut [T]) {
    use rustix::mm::{Advice, madvise};
    const HUGE_PAGE: usize = 2 << 20;
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let whole_pages = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if whole_pages > 0 {
        // SAFETY: the range lies within `memory`, and this advice leaves its content as it is. A
        // refusal costs only speed.
        let _ = unsafe { madvise(start.add(skipped).cast(), whole_pages, Advice::LinuxHugepage) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise_huge_pages<T>(_: &mut [T]) {}
