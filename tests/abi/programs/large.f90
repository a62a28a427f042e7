! Prints by how much the peak memory grows, as a share of one step, while steady steps are put.
program large
  use, intrinsic :: iso_fortran_env, only: real32, real64
  use tuckerstream
  implicit none
  integer, parameter :: n = 160
  real(real64), allocatable :: double(:, :, :)
  real(real32), allocatable :: single(:, :, :)
  type(tks_writer) :: w
  integer :: i, j, k, step, unit, before = 0

  allocate (double(0:n + 1, 0:n + 1, 0:n + 1), single(0:n + 1, 0:n + 1, 0:n + 1))
  do concurrent(i=0:n + 1, j=0:n + 1, k=0:n + 1)
    double(i, j, k) = 1 + i * (j + 2.0_real64 * k)
    single(i, j, k) = real(double(i, j, k), real32)
  end do

  call tks_open(w, "a.bp", "tolerance=1d-3, flush_seconds=off")
  do step = 1, 6
    if (step == 3) then
      open (newunit=unit, file="/proc/self/clear_refs", action="write")
      write (unit, "(a)") "5"  ! resets the peak
      close (unit)
      before = peak_kilobytes()
    end if
    call tks_put(w, "double", double(1:n, 1:n, 1:n))
    call tks_put(w, "single", single(1:n, 1:n, 1:n))
    call tks_end_step(w, real(step))
  end do
  print *, (peak_kilobytes() - before) * 1024.0 / (8 * n**3)
  call tks_close(w)

contains

  integer function peak_kilobytes()
    character(80) :: line
    open (newunit=unit, file="/proc/self/status", action="read")
    line = ""
    do while (line(:6) /= "VmHWM:")
      read (unit, "(a)") line
    end do
    close (unit)
    read (line(8:), *) peak_kilobytes
  end function

end program
