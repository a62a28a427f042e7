! Labels and complex arrays, written and read back. Its reals are whatever the flags make of them.
program labels
  use, intrinsic :: iso_c_binding, only: c_double
  use tuckerstream
  implicit none
  integer, parameter :: nx = 6, ny = 4, dp = kind(1d0)
  double precision :: Y(0:nx + 1, ny, 2), lon(nx, ny), x(nx + 1)
  complex(dp) :: psi(nx, ny)
  complex :: single(nx)
  integer :: i, ierr

  x = [(0.5d0 * i, i=0, nx)]
  lon = reshape([(10d0 + i, i=0, nx * ny - 1)], shape(lon))
  Y = -1
  Y(1:nx, :, 1) = lon
  Y(1:nx, :, 2) = 2 * lon
  Y(1, 1, :) = 1d20
  psi = cmplx(lon, -lon, dp)
  single = (1.0, 2.0)
  call write_run()
  call read_run()

contains

  subroutine check(condition, what)
    logical, intent(in) :: condition
    character(*), intent(in) :: what
    if (condition) return
    print *, what
    error stop
  end subroutine

  subroutine write_run()
    type(tks_writer) :: w
    call tks_open(w, "a.bp", "tolerance=1d-4, Y.variable_axis=3, psi.exact, single.exact")
    call tks_set_attribute(w, "x_face", "units", "m")
    call tks_set_attribute(w, "t", "calendar", "noleap")
    call tks_describe(w, "Y", "x, y, species ", ierr)
    call tks_describe_time(w, "t", "s", ierr)
    call tks_set_coordinate(w, "x_face", x, ierr)
    call tks_set_coordinate(w, "lon", lon, dims="x,y")
    call tks_set_coordinate(w, "y", [(i, i=1, ny)])
    call tks_set_names(w, "species", [character(16) :: "H2", '1,3-"diene"'])
    call tks_set_attribute(w, "Y", "_FillValue", 1d20)
    call tks_set_attribute(w, "Y", "valid_range", [0.0, 99.0])
    call tks_set_attribute(w, "", "cells", nx * ny)
    call tks_set_coordinate(w, "bad", lon, ierr)
    call check(ierr == TKS_ERR_REFUSED, "a grid without dims")
    call tks_put(w, "Y", Y(1:nx, :, :))
    call tks_put(w, "psi", psi(nx:1:-1, :))
    call tks_put(w, "single", single)
    call tks_end_step(w, 0.25d0)
    call tks_close(w)
  end subroutine

  subroutine read_run()
    type(tks_reader) :: r
    type(tks_field) :: info
    character(:), allocatable :: text
    real(c_double), allocatable :: numbers(:)
    double precision :: grid(0:nx, ny), time
    complex(dp) :: wave(nx, ny)

    call tks_reader_open(r, "a.bp")
    call tks_get_dims(r, "Y", text)
    call check(text == "x,y,species", "dims")
    call tks_get_dims(r, "lon", text)
    call check(text == "x,y", "dims of a coordinate")
    call tks_get_time_name(r, text)
    call check(text == "t", "time")
    call tks_get_attribute(r, "t", "units", text)
    call check(text == "s", "units")
    call tks_get_coordinates(r, text)
    call check(text == "x_face,lon,y,species", "coordinates")
    call tks_get_names(r, "species", text)
    call check(text == 'H2,"1,3-""diene"""', "names")
    call tks_get_attribute(r, "Y", "valid_range", numbers)
    call check(size(numbers) == 2 .and. all(nint(numbers) == [0, 99]), "numbers")
    call tks_field_info(r, "lon", info)
    call check(info%ndim == 2 .and. all(info%shape(:2) == [nx, ny]), "shape")
    grid = -1
    call tks_read(r, "lon", 1, grid(1:, :))
    call check(all(abs(grid(1:, :) - lon) <= 0) .and. all(grid(0, :) < 0), "grid")
    call tks_field_info(r, "psi", info)
    call tks_read(r, "psi", 1, wave(nx:1:-1, :))
    call check(info%type == TKS_COMPLEX128 .and. all(abs(wave - psi) <= 0), "complex")
    call tks_step_info(r, "psi", 1, time)
    call check(abs(time - 0.25d0) <= 0, "the step's time")
    call tks_reader_close(r)
  end subroutine

end program
