<?xml version="1.0"?>
<!-- The solver streams its steps to `tuckerstream stage`. SST has no authentication. -->
<adios-config>
  <io name="output">
    <engine type="SST">
      <!-- Hold at most two steps, and wait for the reader so that none is lost. -->
      <parameter key="QueueLimit" value="2"/>
      <parameter key="QueueFullPolicy" value="Block"/>
      <!-- Without this, SST empties each attribute that is a list of strings. -->
      <parameter key="UseOneTimeAttributes" value="true"/>
      <!-- The transport that `stage` has. An ADIOS2 with MPI, UCX or RDMA may choose another. -->
      <parameter key="DataTransport" value="WAN"/>
      <!-- Start once this many readers have come: one for each rank of `stage`. -->
      <parameter key="RendezvousReaderCount" value="1"/>
    </engine>
  </io>
</adios-config>
