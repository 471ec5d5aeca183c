//! Hints to the processor and the kernel for a table that is read at random. They change no result.
//! `docs/performance.md` has what they gain.

const CACHE_LINE: usize = 64;

/// Starts loading `value`, or the start of a large one, without waiting for it.
#[inline]
pub(super) fn prefetch<T>(value: &T) {
    for offset in (0..size_of::<T>().min(3 * CACHE_LINE)).step_by(CACHE_LINE) {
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
pub(super) fn with_huge_pages<T>(len: usize) -> Vec<T> {
    const HUGE_PAGE: usize = 2 << 20;
    let mut items = Vec::<T>::with_capacity(len);
    let start = items.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(HUGE_PAGE);
    let whole_pages = (len * size_of::<T>()).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if whole_pages > 0 {
        // SAFETY: the range lies within the vector's allocation, and this advice leaves its
        // content as it is. A refusal costs only speed.
        let _ = unsafe {
            rustix::mm::madvise(start.add(skipped).cast(), whole_pages, rustix::mm::Advice::LinuxHugepage)
        };
    }
    items
}
