<?xml version="1.0"?>
<!-- The solver streams its steps to `tuckerstream stage`. SST has no authentication. -->
<adios-config>
  <io name="output">
    <engine type="SST">
      <!-- Hold at most two steps, and wait for the reader so that none is lost. -->
      <parameter key="QueueLimit" value="2"/>
      <parameter key="QueueFullPolicy" value="Block"/>
      <!-- Start once this many readers have come: one for each rank of `stage`. -->
      <parameter key="RendezvousReaderCount" value="1"/>
    </engine>
  </io>
</adios-config>
