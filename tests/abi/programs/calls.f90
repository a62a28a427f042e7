! Every call of the Fortran module, in a host that traps floating-point exceptions.
program calls
  use, intrinsic :: ieee_arithmetic
  use, intrinsic :: iso_fortran_env, only: int64, real32, real64
  use tuckerstream
  implicit none
  integer, parameter :: nx = 40, ny = 24
  real(real64) :: T(-1:nx + 2, -1:ny + 2)
  type(tks_writer) :: w
  character(40) :: scenario
  integer :: ierr

  call get_command_argument(1, scenario)
  select case (scenario)
  case ("write"); call write_and_misuse()
  case ("layouts"); call layouts()
  case ("arguments"); call arguments()
  case ("read"); call read_back()
  case ("trap"); call trap()
  case ("constants")
    print *, TKS_OK, TKS_ERR_REFUSED, TKS_ERR_STORAGE, TKS_ERR_DAMAGED, TKS_ERR_MEMORY, &
      TKS_ERR_ENVIRONMENT, TKS_ERR_INTERNAL, TKS_FLOAT32, TKS_FLOAT64, TKS_INT32, TKS_INT64, &
      TKS_COMPLEX64, TKS_COMPLEX128, TKS_MAX_DIMS
  end select

contains

  subroutine check(condition, what)
    logical, intent(in) :: condition
    character(*), intent(in) :: what
    if (.not. condition) error stop what
  end subroutine

  subroutine refused(words)
    character(*), intent(in) :: words
    call check(ierr == TKS_ERR_REFUSED, words)
    call check(index(tks_last_error(), words) > 0, words)
  end subroutine

  subroutine fill(step)
    integer, intent(in) :: step
    integer :: i, j
    T = huge(T)
    do concurrent(i=1:nx, j=1:ny)
      T(i, j) = 16.0_real64 / (13 + i + 2 * j + 3 * step)
    end do
  end subroutine

  subroutine put_steps(first, last)
    integer, intent(in) :: first, last
    integer :: step
    do step = first, last
      call fill(step)
      call tks_put(w, "T   ", T(1:nx, 1:ny), ierr)
      call check(ierr == TKS_OK, "put")
      call tks_end_step(w, 0.5 * step)
    end do
  end subroutine

  subroutine write_and_misuse()
    character(80) :: path = "a.bp", options = "tolerance = 1d-4"
    type(tks_stats) :: stats

    call check(len(tks_last_error()) == 0, "no error yet")
    call tks_flush(w, ierr)
    call refused("not opened")
    call tks_open(w, path, "tolerence=1d-4", ierr)
    call refused('Did you mean "tolerance"')
    call tks_open(w, path, options, ierr)
    call tks_set_attribute(w, "T ", "units ", "K   ")
    call tks_set_attribute(w, " ", "title", "Essai à l'eau")
    call put_steps(0, 2)

    T(17, 3) = ieee_value(T(1, 1), ieee_quiet_nan)
    call tks_put(w, "T", T(1:nx, 1:ny), ierr)
    call refused('field "T", step 4: NaN at index (17, 3)')
    call tks_put(w, "T", T(1:5, 1:7), ierr)
    call refused("(5, 7)")
    call tks_set_block(w, "T", [nx, ny], [1], ierr)
    call refused("one entry for each axis")

    call put_steps(3, 5)
    call tks_flush(w)
    call tks_get_stats(w, stats)
    call check(stats%steps == 6 .and. stats%raw_bytes == 6 * 8 * nx * ny, "steps and raw bytes")
    call check(stats%stored_bytes > 0 .and. stats%seconds > 0, "stored bytes and seconds")
    call tks_close(w, ierr)
    call check(ierr == TKS_OK, "close")
    call tks_close(w, ierr)
    call refused("closed")
  end subroutine

  subroutine layouts()
    integer :: i, j, n(0:5, 2:6, 4), deep(2, 2, 2, 2, 2, 2, 2, 2)
    integer, allocatable :: ranks(:)
    real(real32) :: Y(3, 30, 20), saddle(30, 20, 10)
    do concurrent(i=1:30, j=1:20)
      saddle(i, j, :) = 99.0 + i * j
    end do
    n = reshape([(i, i=0, size(n) - 1)], shape(n))
    deep = reshape([(i, i=0, size(deep) - 1)], shape(deep))
    Y = reshape([(10.0**(-3 * mod(i, 3)) * (2 + sin(i / 99.0)), i=0, size(Y) - 1)], shape(Y))

    call tks_open(w, "a.bp", "tolerance=1d-3, Y.variable_axis=1, doubles.exact=.true.")
    call tks_put(w, "whole", n)
    call tks_put(w, "section", n(1:4, 3:5, 2:3))
    call tks_put(w, "reversed", n(5:0:-2, :, 4:1:-1))
    call tks_put(w, "line", n(2, :, 3))
    call tks_put(w, "thin", n(2:2, :, 3:3))
    call tks_put(w, "empty", n(1:0, :, :))
    call tks_put(w, "seven", deep(2, :, :, :, :, :, :, 2:1:-1))
    call tks_put(w, "eight", deep)
    call tks_put(w, "scalar", 2_int64**40)
    call tks_put(w, "doubles", 0.5_real64 * n(:, 2, :))
    call tks_put(w, "Y", Y)
    call tks_put(w, "saddle", saddle)
    call tks_put(w, "eight reversed", deep(:, :, :, :, :, :, :, 2:1:-1))
    call tks_end_step(w, 0.1_real64)
    call tks_get_ranks(w, "saddle", ranks)
    call check(size(ranks) == 3 .and. all(ranks == [2, 2, 1]), "ranks")
    stop  ! without closing
  end subroutine

  ! Each kind of actual argument has its own descriptor. All hold the numbers 1 to 12 in order.
  subroutine arguments()
    type :: cell
      integer :: label
      real(real64) :: rho
    end type
    integer :: i
    real(real64), parameter :: constant(4, 3) = reshape([(i, i=1, 12)], [4, 3])
    real(real64), target :: padded(-2:3, 0:4)
    real(real64), allocatable :: allocated(:, :)
    real(real64), pointer :: shifted(:, :)
    real(real64) :: flipped(0:2, 5:8)
    complex(real64) :: z(4, 3)
    type(cell), target :: cells(0:3, 3)

    padded = -1
    padded(-1:2, 1:3) = constant
    allocate (allocated(-5:-2, 7:9), source=constant)
    shifted(10:, -4:) => padded(-1:2, 1:3)
    flipped = transpose(constant)
    z = cmplx(-1, constant, real64)
    cells%label = -1
    cells%rho = constant

    call tks_open(w, "a.bp", "exact=true")
    call tks_put(w, "constant", constant)
    call tks_put(w, "allocatable", allocated)
    call tks_put(w, "pointer", shifted)
    call tks_put(w, "expression", 2 * allocated - constant)
    call tks_put(w, "conversion", real(padded(-1:2, 1:3), real32))
    call tks_put(w, "transpose", transpose(flipped))
    call tks_put(w, "transposed expression", transpose(2 * flipped - flipped))
    call tks_put(w, "reshape", reshape(allocated, [4, 3]))
    call tks_put(w, "subscripts", padded([-1, 0, 1, 2], 1:3))
    call tks_put(w, "imaginary", aimag(z))
    call tks_put(w, "component", cells%rho)
    call tks_put(w, "component section", cells(0:3, 1:3)%rho)
    shifted => cells%rho
    call tks_put(w, "component pointer", shifted)
    call put_dummy("dummy", padded(-1:2, 1:3))
    call put_dummy("component dummy", shifted)
    associate (inside => padded(-1:2, 1:3))
      call tks_put(w, "associate", inside)
    end associate
    call tks_end_step(w, 0.0)
    call tks_close(w)
  end subroutine

  subroutine put_dummy(name, a)
    character(*), intent(in) :: name
    real(real64), intent(in) :: a(0:, -3:)
    call tks_put(w, name, a)
  end subroutine

  subroutine read_back()
    type(tks_reader) :: r
    type(tks_field) :: info
    character(:), allocatable :: name
    integer(int64), allocatable :: extents(:)
    real(real64) :: time, box(3, 2), got(0:nx + 1, 0:ny + 1)
    real(real32) :: narrow(nx, ny)
    integer :: count

    call tks_reader_open(r, "a.bp  ")
    call tks_field_count(r, count)
    call tks_field_name(r, 1, name)
    call check(count == 1 .and. name == "T" .and. len(name) == 1, "fields")
    call tks_field_name(r, 2, name, ierr)
    call refused("no field number 2")
    call tks_field_info(r, "T", info)
    call check(info%steps == 6 .and. info%type == TKS_FLOAT64 .and. info%ndim == 2, "info")
    call tks_step_info(r, "T", 6, time, shape=extents)
    call check(all(info%shape(:2) == [nx, ny]) .and. all(extents == [nx, ny]), "shape")
    call check(abs(time - 2.5) <= 0, "time")

    call fill(2)
    got = -1
    call tks_read(r, "T", 3, got(1:nx, 1:ny))
    call check(norm2(got(1:nx, 1:ny) - T(1:nx, 1:ny)) <= 1d-4 * norm2(T(1:nx, 1:ny)), "step")
    call check(all(got(0, :) < 0) .and. all(got(:, ny + 1) < 0), "ghost cells")
    call tks_read(r, "T", 3, box, start=[nx - 2, 5])
    call check(maxval(abs(box - got(nx - 2:nx, 5:6))) < 1d-12, "box")

    call tks_read(r, "T", 0, box, ierr, start=[1, 1])
    call refused("no step 0")
    call tks_read(r, "T", 1, box, ierr, start=[nx - 1, 1])
    call refused("(3, 2) at (39, 1)")
    call tks_read(r, "T", 1, box, ierr, start=[1])
    call refused("one entry for each axis")
    call tks_read(r, "T", 1, narrow, ierr)
    call refused("float32")
    call tks_reader_close(r, ierr)
    call check(ierr == TKS_OK, "close")
  end subroutine

  subroutine trap()
    real(real64), volatile :: zero = 0
    call tks_open(w, "a.bp", "tolerance=1d-4")
    call put_steps(0, 5)
    call tks_close(w)
    print "(a)", "closed"
    flush (6)
    print *, 1 / zero
  end subroutine

end program
