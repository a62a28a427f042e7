! Two ranks, split along x, each with the edges of its own cells. The velocity is (x, -y).
program staggered
  use mpi_f08
  use tuckerstream
  implicit none
  integer, parameter :: n = 4, ny = 3
  real :: x(0:n), y(0:ny), u(0:n, ny), v(n, 0:ny)
  type(tks_writer) :: w
  integer :: rank, first, i

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  first = rank * n + 1
  x = [(real(first + i)**2, i=0, n)]
  y = [(0.5 * i, i=0, ny)]
  u = spread(x, 2, ny)
  v = -spread(y, 1, n)

  call tks_open_mpi(w, "a.bp", "exact=true", MPI_COMM_WORLD%mpi_val)
  call tks_set_attribute(w, "", "vectors", "velocity: u, v")
  call tks_set_block(w, "x", [2 * n + 1], [first])
  call tks_set_coordinate(w, "x", x)
  call tks_set_coordinate(w, "y", y)
  call tks_describe(w, "u", "x,y")
  call tks_describe(w, "v", "x,y")
  call tks_set_block(w, "u", [2 * n + 1, ny], [first, 1])
  call tks_set_block(w, "v", [2 * n, ny + 1], [first, 1])
  call tks_put(w, "u", u(0:n - 1 + rank, :))  ! the face that they share is the second rank's
  call tks_put(w, "v", v)
  call tks_end_step(w, 0.0)
  call tks_close(w)
  call MPI_Finalize()
end program
