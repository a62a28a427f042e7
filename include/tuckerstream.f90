! tuckerstream for Fortran 2018: the calls of tuckerstream.h, which documents them.
! Compile this file with the solver, since a .mod file is tied to its compiler.
!
! Shapes are in declaration order, and starts, steps and indices count from 1. Trailing blanks in
! strings are ignored. `ierr` is optional everywhere, and failures are also written to stderr.
module tuckerstream
  use, intrinsic :: iso_c_binding, i32 => c_int32_t, i64 => c_int64_t
  implicit none
  private

  public :: tks_open, tks_put, tks_end_step, tks_flush, tks_close, tks_last_error
  public :: tks_open_mpi, tks_set_block, tks_set_attribute, tks_get_stats, tks_get_ranks
  public :: tks_reader_open, tks_field_count, tks_field_name, tks_field_info, tks_step_info
  public :: tks_read, tks_reader_close

  integer, parameter, public :: TKS_OK = 0, TKS_ERR_REFUSED = 1, TKS_ERR_STORAGE = 2, &
    TKS_ERR_DAMAGED = 3, TKS_ERR_MEMORY = 4, TKS_ERR_ENVIRONMENT = 5, TKS_ERR_INTERNAL = 6
  integer, parameter, public :: TKS_FLOAT32 = 1, TKS_FLOAT64 = 2, TKS_INT32 = 3, TKS_INT64 = 4
  integer, parameter, public :: TKS_MAX_DIMS = 15

  type, public :: tks_writer
    type(c_ptr), private :: handle = c_null_ptr
  end type

  type, public :: tks_reader
    type(c_ptr), private :: handle = c_null_ptr
  end type

  type, public, bind(c) :: tks_stats
    integer(i64) :: steps = 0, raw_bytes = 0, stored_bytes = 0
    real(c_double) :: seconds = 0
  end type

  type, public, bind(c) :: tks_field
    integer(i64) :: steps = 0
    integer(c_int) :: type = 0, ndim = 0
    integer(i64) :: shape(TKS_MAX_DIMS) = 0
  end type

  ! Where an array lies in memory, in C's order.
  type :: view
    logical :: found = .false.
    type(c_ptr) :: data = c_null_ptr
    integer(c_int) :: type = 0, ndim = 0
    integer(i64) :: shape(TKS_MAX_DIMS) = 0, strides(TKS_MAX_DIMS) = 0
  end type

  interface tks_put
    module procedure put_f32, put_f64, put_i32, put_i64
  end interface
  interface tks_read
    module procedure read_f32, read_f64, read_i32, read_i64
  end interface
  interface tks_end_step
    module procedure end_step_f32, end_step_f64
  end interface
  interface tks_set_block
    module procedure set_block_i32, set_block_i64
  end interface

  ! Strings go to C with a NUL, axes in reverse, and an absent optional argument as NULL.
  interface
    integer(c_int) function c_open(w, path, options, comm) bind(c, name="tks_internal_fortran_open")
      import
      type(c_ptr), intent(out) :: w
      character(kind=c_char), intent(in) :: path(*), options(*)
      integer(c_int), intent(in), optional :: comm
    end function
    integer(c_int) function c_put(w, name, data, type, ndim, shape, strides) bind(c, name="tks_put")
      import
      type(c_ptr), value :: w, data
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: type, ndim
      integer(i64), intent(in) :: shape(*), strides(*)
    end function
    integer(c_int) function c_end_step(w, time) bind(c, name="tks_end_step")
      import
      type(c_ptr), value :: w
      real(c_double), value :: time
    end function
    integer(c_int) function c_flush(w) bind(c, name="tks_flush")
      import
      type(c_ptr), value :: w
    end function
    integer(c_int) function c_close(w) bind(c, name="tks_close")
      import
      type(c_ptr), value :: w
    end function
    integer(c_int) function c_set_block(w, name, ndim, shape, start) bind(c, name="tks_set_block")
      import
      type(c_ptr), value :: w
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), value :: ndim
      integer(i64), intent(in) :: shape(*), start(*)
    end function
    integer(c_int) function c_set_attribute(w, name, key, text) bind(c, name="tks_set_attribute")
      import
      type(c_ptr), value :: w
      character(kind=c_char), intent(in) :: name(*), key(*), text(*)
    end function
    integer(c_int) function c_get_stats(w, stats) bind(c, name="tks_get_stats")
      import
      type(c_ptr), value :: w
      type(tks_stats), intent(inout) :: stats
    end function
    integer(c_int) function c_get_ranks(w, name, count, ranks) bind(c, name="tks_get_ranks")
      import
      type(c_ptr), value :: w
      character(kind=c_char), intent(in) :: name(*)
      integer(c_int), intent(inout) :: count
      integer(i64), intent(out) :: ranks(*)
    end function
    integer(c_int) function c_reader_open(r, path) bind(c, name="tks_internal_fortran_reader_open")
      import
      type(c_ptr), intent(out) :: r
      character(kind=c_char), intent(in) :: path(*)
    end function
    integer(c_int) function c_field_count(r, count) bind(c, name="tks_field_count")
      import
      type(c_ptr), value :: r
      integer(c_int), intent(inout) :: count
    end function
    integer(c_int) function c_field_name(r, index, name) bind(c, name="tks_field_name")
      import
      type(c_ptr), value :: r
      integer(c_int), value :: index
      type(c_ptr), intent(inout) :: name
    end function
    integer(c_int) function c_field_info(r, name, info) bind(c, name="tks_field_info")
      import
      type(c_ptr), value :: r
      character(kind=c_char), intent(in) :: name(*)
      type(tks_field), intent(inout) :: info
    end function
    integer(c_int) function c_step_info(r, name, step, time, shape) bind(c, name="tks_step_info")
      import
      type(c_ptr), value :: r
      character(kind=c_char), intent(in) :: name(*)
      integer(i64), value :: step
      real(c_double), intent(out), optional :: time
      integer(i64), intent(inout), optional :: shape(*)
    end function
    integer(c_int) function c_read(r, name, step, data, type, ndim, shape, strides, start) &
        bind(c, name="tks_read")
      import
      type(c_ptr), value :: r, data
      character(kind=c_char), intent(in) :: name(*)
      integer(i64), value :: step
      integer(c_int), value :: type, ndim
      integer(i64), intent(in) :: shape(*), strides(*)
      integer(i64), intent(in), optional :: start(*)
    end function
    integer(c_int) function c_reader_close(r) bind(c, name="tks_reader_close")
      import
      type(c_ptr), value :: r
    end function
    integer(c_int) function c_refuse(caller, w, why) bind(c, name="tks_internal_fortran_refuse")
      import
      character(kind=c_char), intent(in) :: caller(*), why(*)
      type(c_ptr), value :: w
    end function
    type(c_ptr) function c_last_error() bind(c, name="tks_last_error")
      import
    end function
  end interface

contains

  ! ---- Writing ----------------------------------------------------------------------------------

  subroutine tks_open(w, path, options, ierr)
    type(tks_writer), intent(out) :: w
    character(*), intent(in) :: path, options
    integer, intent(out), optional :: ierr
    call report(c_open(w%handle, c_text(path), c_text(options)), ierr)
  end subroutine

  ! `comm` is an integer handle: with mpi_f08, pass comm%mpi_val.
  subroutine tks_open_mpi(w, path, options, comm, ierr)
    type(tks_writer), intent(out) :: w
    character(*), intent(in) :: path, options
    integer, intent(in) :: comm
    integer, intent(out), optional :: ierr
    call report(c_open(w%handle, c_text(path), c_text(options), int(comm, c_int)), ierr)
  end subroutine

  subroutine put_f32(w, name, array, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    real(c_float), intent(in), target :: array(..)
    integer, intent(out), optional :: ierr
    call report(put_view(w, name, view_f32(array)), ierr)
  end subroutine

  subroutine put_f64(w, name, array, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    real(c_double), intent(in), target :: array(..)
    integer, intent(out), optional :: ierr
    call report(put_view(w, name, view_f64(array)), ierr)
  end subroutine

  subroutine put_i32(w, name, array, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    integer(i32), intent(in), target :: array(..)
    integer, intent(out), optional :: ierr
    call report(put_view(w, name, view_i32(array)), ierr)
  end subroutine

  subroutine put_i64(w, name, array, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    integer(i64), intent(in), target :: array(..)
    integer, intent(out), optional :: ierr
    call report(put_view(w, name, view_i64(array)), ierr)
  end subroutine

  integer(c_int) function put_view(w, name, v) result(status)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    type(view), intent(in) :: v
    if (v%found) then
      status = c_put(w%handle, c_text(name), v%data, v%type, v%ndim, v%shape, v%strides)
    else
      status = c_refuse(c_text("tks_put"), w%handle, unplaced(name))
    end if
  end function

  subroutine end_step_f32(w, time, ierr)
    type(tks_writer), intent(in) :: w
    real(c_float), intent(in) :: time
    integer, intent(out), optional :: ierr
    call end_step_f64(w, real(time, c_double), ierr)
  end subroutine

  subroutine end_step_f64(w, time, ierr)
    type(tks_writer), intent(in) :: w
    real(c_double), intent(in) :: time
    integer, intent(out), optional :: ierr
    call report(c_end_step(w%handle, time), ierr)
  end subroutine

  subroutine tks_flush(w, ierr)
    type(tks_writer), intent(in) :: w
    integer, intent(out), optional :: ierr
    call report(c_flush(w%handle), ierr)
  end subroutine

  subroutine tks_close(w, ierr)
    type(tks_writer), intent(inout) :: w
    integer, intent(out), optional :: ierr
    call report(c_close(w%handle), ierr)
    w%handle = c_null_ptr
  end subroutine

  subroutine set_block_i32(w, name, global_shape, start, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    integer(i32), intent(in) :: global_shape(:), start(:)
    integer, intent(out), optional :: ierr
    call set_block_i64(w, name, int(global_shape, i64), int(start, i64), ierr)
  end subroutine

  subroutine set_block_i64(w, name, global_shape, start, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    integer(i64), intent(in) :: global_shape(:), start(:)
    integer, intent(out), optional :: ierr
    if (size(start) == size(global_shape)) then
      call report(c_set_block(w%handle, c_text(name), size(start, kind=c_int), &
                              reversed(global_shape), reversed(start) - 1), ierr)
    else
      call report(c_refuse(c_text("tks_set_block"), c_null_ptr, bad_start(name)), ierr)
    end if
  end subroutine

  subroutine tks_set_attribute(w, name, key, value, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name, key, value
    integer, intent(out), optional :: ierr
    call report(c_set_attribute(w%handle, c_text(name), c_text(key), c_text(value)), ierr)
  end subroutine

  subroutine tks_get_stats(w, stats, ierr)
    type(tks_writer), intent(in) :: w
    type(tks_stats), intent(out) :: stats
    integer, intent(out), optional :: ierr
    call report(c_get_stats(w%handle, stats), ierr)
  end subroutine

  ! In declaration order; empty if there are none.
  subroutine tks_get_ranks(w, name, ranks, ierr)
    type(tks_writer), intent(in) :: w
    character(*), intent(in) :: name
    integer, allocatable, intent(out) :: ranks(:)
    integer, intent(out), optional :: ierr
    integer(i64) :: found(TKS_MAX_DIMS)
    integer(c_int) :: count
    count = 0
    call report(c_get_ranks(w%handle, c_text(name), count, found), ierr)
    allocate (ranks(count), source=int(found(count:1:-1)))
  end subroutine

  function tks_last_error() result(message)
    character(:), allocatable :: message
    call copy_text(c_last_error(), message)
  end function

  ! ---- Reading ----------------------------------------------------------------------------------

  subroutine tks_reader_open(r, path, ierr)
    type(tks_reader), intent(out) :: r
    character(*), intent(in) :: path
    integer, intent(out), optional :: ierr
    call report(c_reader_open(r%handle, c_text(path)), ierr)
  end subroutine

  subroutine tks_field_count(r, count, ierr)
    type(tks_reader), intent(in) :: r
    integer, intent(out) :: count
    integer, intent(out), optional :: ierr
    integer(c_int) :: found
    found = 0
    call report(c_field_count(r%handle, found), ierr)
    count = found
  end subroutine

  subroutine tks_field_name(r, index, name, ierr)
    type(tks_reader), intent(in) :: r
    integer, intent(in) :: index
    character(:), allocatable, intent(out) :: name
    integer, intent(out), optional :: ierr
    type(c_ptr) :: found
    found = c_null_ptr
    call report(c_field_name(r%handle, int(index - 1, c_int), found), ierr)
    call copy_text(found, name)
  end subroutine

  subroutine tks_field_info(r, name, info, ierr)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    type(tks_field), intent(out) :: info
    integer, intent(out), optional :: ierr
    call report(c_field_info(r%handle, c_text(name), info), ierr)
    info%shape(:info%ndim) = reversed(info%shape(:info%ndim))
  end subroutine

  subroutine tks_step_info(r, name, step, time, ierr, shape)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    integer, intent(in) :: step
    real(c_double), intent(out), optional :: time
    integer, intent(out), optional :: ierr
    integer(i64), allocatable, intent(out), optional :: shape(:)
    integer(i64) :: found(TKS_MAX_DIMS)
    if (present(shape)) then
      found = -1
      call report(c_step_info(r%handle, c_text(name), step - 1_i64, time, found), ierr)
      allocate (shape(count(found >= 0)), source=found(count(found >= 0):1:-1))
    else
      call report(c_step_info(r%handle, c_text(name), step - 1_i64, time), ierr)
    end if
  end subroutine

  subroutine read_f32(r, name, step, array, ierr, start)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    integer, intent(in) :: step
    real(c_float), intent(inout), target :: array(..)
    integer, intent(out), optional :: ierr
    integer, intent(in), optional :: start(:)
    call report(read_view(r, name, step - 1_i64, view_f32(array), start), ierr)
  end subroutine

  subroutine read_f64(r, name, step, array, ierr, start)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    integer, intent(in) :: step
    real(c_double), intent(inout), target :: array(..)
    integer, intent(out), optional :: ierr
    integer, intent(in), optional :: start(:)
    call report(read_view(r, name, step - 1_i64, view_f64(array), start), ierr)
  end subroutine

  subroutine read_i32(r, name, step, array, ierr, start)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    integer, intent(in) :: step
    integer(i32), intent(inout), target :: array(..)
    integer, intent(out), optional :: ierr
    integer, intent(in), optional :: start(:)
    call report(read_view(r, name, step - 1_i64, view_i32(array), start), ierr)
  end subroutine

  subroutine read_i64(r, name, step, array, ierr, start)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    integer, intent(in) :: step
    integer(i64), intent(inout), target :: array(..)
    integer, intent(out), optional :: ierr
    integer, intent(in), optional :: start(:)
    call report(read_view(r, name, step - 1_i64, view_i64(array), start), ierr)
  end subroutine

  integer(c_int) function read_view(r, name, step, v, start) result(status)
    type(tks_reader), intent(in) :: r
    character(*), intent(in) :: name
    integer(i64), intent(in) :: step
    type(view), intent(in) :: v
    integer, intent(in), optional :: start(:)
    if (.not. v%found) then
      status = c_refuse(c_text("tks_read"), c_null_ptr, unplaced(name))
    else if (.not. present(start)) then
      status = c_read(r%handle, c_text(name), step, v%data, v%type, v%ndim, v%shape, v%strides)
    else if (size(start) /= v%ndim) then
      status = c_refuse(c_text("tks_read"), c_null_ptr, bad_start(name))
    else
      status = c_read(r%handle, c_text(name), step, v%data, v%type, v%ndim, v%shape, v%strides, &
                      reversed(start - 1_i64))
    end if
  end function

  subroutine tks_reader_close(r, ierr)
    type(tks_reader), intent(inout) :: r
    integer, intent(out), optional :: ierr
    call report(c_reader_close(r%handle), ierr)
    r%handle = c_null_ptr
  end subroutine

  ! ---- Arrays -----------------------------------------------------------------------------------
  ! Descriptors differ between compilers, so a section's strides come from the addresses of its
  ! first element, at(0), and of that element's neighbour along each axis, at(1:). The bounds
  ! should start at 1, but within `select rank` gfortran's start anywhere.

  type(view) function view_f32(a) result(v)
    real(c_float), intent(in), target :: a(..)
    type(c_ptr) :: at(0:rank(a))
    integer :: axis, i(rank(a))
    at = c_null_ptr
    do axis = 0, merge(rank(a), -1, all(shape(a, i64) > 0))
      i = offsets(shape(a, i64), axis)
      select rank (a)
      rank (1); i = i + lbound(a); at(axis) = c_loc(a(i(1)))
      rank (2); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2)))
      rank (3); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3)))
      rank (4); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4)))
      rank (5); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5)))
      rank (6); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6)))
      rank (7); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6), i(7)))
      rank default; if (axis == 0 .and. is_contiguous(a)) at(0) = c_loc(a)
      end select
    end do
    v = place(TKS_FLOAT32, 4, shape(a, i64), at)
  end function

  type(view) function view_f64(a) result(v)
    real(c_double), intent(in), target :: a(..)
    type(c_ptr) :: at(0:rank(a))
    integer :: axis, i(rank(a))
    at = c_null_ptr
    do axis = 0, merge(rank(a), -1, all(shape(a, i64) > 0))
      i = offsets(shape(a, i64), axis)
      select rank (a)
      rank (1); i = i + lbound(a); at(axis) = c_loc(a(i(1)))
      rank (2); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2)))
      rank (3); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3)))
      rank (4); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4)))
      rank (5); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5)))
      rank (6); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6)))
      rank (7); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6), i(7)))
      rank default; if (axis == 0 .and. is_contiguous(a)) at(0) = c_loc(a)
      end select
    end do
    v = place(TKS_FLOAT64, 8, shape(a, i64), at)
  end function

  type(view) function view_i32(a) result(v)
    integer(i32), intent(in), target :: a(..)
    type(c_ptr) :: at(0:rank(a))
    integer :: axis, i(rank(a))
    at = c_null_ptr
    do axis = 0, merge(rank(a), -1, all(shape(a, i64) > 0))
      i = offsets(shape(a, i64), axis)
      select rank (a)
      rank (1); i = i + lbound(a); at(axis) = c_loc(a(i(1)))
      rank (2); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2)))
      rank (3); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3)))
      rank (4); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4)))
      rank (5); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5)))
      rank (6); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6)))
      rank (7); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6), i(7)))
      rank default; if (axis == 0 .and. is_contiguous(a)) at(0) = c_loc(a)
      end select
    end do
    v = place(TKS_INT32, 4, shape(a, i64), at)
  end function

  type(view) function view_i64(a) result(v)
    integer(i64), intent(in), target :: a(..)
    type(c_ptr) :: at(0:rank(a))
    integer :: axis, i(rank(a))
    at = c_null_ptr
    do axis = 0, merge(rank(a), -1, all(shape(a, i64) > 0))
      i = offsets(shape(a, i64), axis)
      select rank (a)
      rank (1); i = i + lbound(a); at(axis) = c_loc(a(i(1)))
      rank (2); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2)))
      rank (3); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3)))
      rank (4); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4)))
      rank (5); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5)))
      rank (6); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6)))
      rank (7); i = i + lbound(a); at(axis) = c_loc(a(i(1), i(2), i(3), i(4), i(5), i(6), i(7)))
      rank default; if (axis == 0 .and. is_contiguous(a)) at(0) = c_loc(a)
      end select
    end do
    v = place(TKS_INT64, 8, shape(a, i64), at)
  end function

  pure function offsets(extents, axis)
    integer(i64), intent(in) :: extents(:)
    integer, intent(in) :: axis
    integer :: offsets(size(extents))
    offsets = 0
    if (axis > 0) offsets(axis) = merge(1, 0, extents(axis) > 1)
  end function

  ! An axis without an address in `at` is contiguous.
  type(view) function place(type, bytes, extents, at) result(v)
    integer, intent(in) :: type, bytes
    integer(i64), intent(in) :: extents(:)
    type(c_ptr), intent(in) :: at(0:)
    integer :: axis, n
    n = size(extents)
    v%found = c_associated(at(0)) .or. any(extents == 0)
    v%data = at(0)
    v%type = int(type, c_int)
    v%ndim = int(n, c_int)
    v%shape(:n) = reversed(extents)
    do axis = 1, n
      v%strides(n + 1 - axis) = bytes * product(extents(:axis - 1))
      if (c_associated(at(axis))) v%strides(n + 1 - axis) = &
        transfer(at(axis), 0_c_intptr_t) - transfer(at(0), 0_c_intptr_t)
    end do
  end function

  pure function reversed(values)
    integer(i64), intent(in) :: values(:)
    integer(i64) :: reversed(size(values))
    reversed = values(size(values):1:-1)
  end function

  ! ---- Strings and statuses ---------------------------------------------------------------------
  ! No result has a deferred length, which gfortran would keep in static memory, shared by threads.

  pure function c_text(text)
    character(*), intent(in) :: text
    character(len_trim(text) + 1, c_char) :: c_text
    c_text = trim(text) // c_null_char
  end function

  pure function unplaced(name) result(why)
    character(*), intent(in) :: name
    character(len(name) + 160, c_char) :: why
    why = 'field "' // trim(name) // '": the array is assumed-size, or is a section of more ' // &
      "than 7 axes. Give every bound, as in a(:, 1:n), or pass a copy." // c_null_char
  end function

  pure function bad_start(name) result(why)
    character(*), intent(in) :: name
    character(len(name) + 80, c_char) :: why
    why = 'field "' // trim(name) // '": start must have one entry for each axis.' // c_null_char
  end function

  subroutine copy_text(address, text)
    type(c_ptr), intent(in) :: address
    character(:), allocatable, intent(out) :: text
    character(kind=c_char), pointer :: bytes(:)
    integer :: n
    text = ""
    if (.not. c_associated(address)) return
    call c_f_pointer(address, bytes, [huge(n)])
    n = 0
    do while (bytes(n + 1) /= c_null_char)
      n = n + 1
    end do
    if (n > 0) text = transfer(bytes(:n), repeat(" ", n))
  end subroutine

  subroutine report(status, ierr)
    integer(c_int), intent(in) :: status
    integer, intent(out), optional :: ierr
    if (present(ierr)) ierr = status
  end subroutine

end module
