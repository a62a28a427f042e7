! Writes two variables on a mesh of two levels, and reads them back.
program patches
  use tuckerstream
  implicit none
  type(tks_writer) :: w
  type(tks_reader) :: r
  type(tks_mesh) :: mesh
  type(tks_patch), allocatable :: found(:)
  real :: u(0:7, 0:5, 2), back(6, 4, 2)
  integer :: i, ierr

  u = reshape([(real(i), i=1, size(u))], shape(u))
  call tks_open(w, "a.bp", "max_error=1e-3, variable_axis=3")
  call tks_set_mesh(w, [12, 4], ierr, lower=[0.0])
  if (ierr /= TKS_ERR_REFUSED) stop 1
  call tks_set_mesh(w, [12, 4], lower=[-1.0, 0.0], upper=[2d0, 1d0], ratio=3)
  call tks_put_patch(w, "u", u(1:6, 1:4, :), [7, 1, 1], 0, ierr)
  call tks_put_patch(w, "u", u(1:6, 1:4, :), [1, 1, 1])
  call tks_put_patch(w, "u", -u(1:6, 1:3, :), [4, 7, 1], 1, ierr)
  if (ierr /= TKS_OK) stop 2
  call tks_put_patch(w, "u", u(1:6, 1:4, :), [8, 1, 1], 0, ierr)
  if (index(tks_last_error(), "step 1: with its shape (6, 4)") == 0) stop 3
  if (index(tks_last_error(), "level 0 at (8, 1, 1)") == 0) stop 4
  call tks_put_patch(w, "u", u(1:6, 1:4, :), [1, 1], 0, ierr)
  if (ierr /= TKS_ERR_REFUSED) stop 5
  call tks_end_step(w, 0.0)
  call tks_close(w)

  call tks_reader_open(r, "a.bp")
  call tks_get_mesh(r, "u", mesh)
  if (any(mesh%shape /= [12, 4]) .or. mesh%ratio /= 3 .or. mesh%levels /= 2) stop 6
  if (any(abs(mesh%lower - [-1, 0]) + abs(mesh%upper - [2, 1]) > 0)) stop 7
  call tks_get_patches(r, "u", 1, found)
  if (size(found) /= 3 .or. found(3)%level /= 1) stop 8
  if (any(found(3)%start /= [4, 7, 1]) .or. any(found(3)%shape /= [6, 3, 2])) stop 9
  call tks_read_patch(r, "u", 1, back(:, :3, :), found(3)%start, 1, ierr)
  if (ierr /= TKS_OK .or. any(abs(back(:, :3, :) + u(1:6, 1:3, :)) > 1.01e-3)) stop 10
  call tks_get_patches(r, "u", 2, found, ierr)
  if (ierr /= TKS_ERR_REFUSED .or. size(found) /= 0) stop 11
  call tks_read_patch(r, "u", 1, back, [1], 1, ierr)
  if (ierr /= TKS_ERR_REFUSED) stop 12
  call tks_reader_close(r)
end program
