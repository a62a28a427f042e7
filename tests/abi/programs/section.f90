! For a Python host: puts the inside of its array, which has two layers of ghost cells.
subroutine put_section(T, nx, ny, nz) bind(c)
  use, intrinsic :: iso_c_binding
  use tuckerstream
  implicit none
  integer(c_int), value :: nx, ny, nz
  real(c_double), intent(in) :: T(-1:nx + 2, -1:ny + 2, -1:nz + 2)
  type(tks_writer) :: w
  call tks_open(w, "a.bp", "tolerance=1d-4")
  call tks_put(w, "T", T(1:nx, 1:ny, 1:nz))
  call tks_end_step(w, 0.0)
  call tks_close(w)
end subroutine
