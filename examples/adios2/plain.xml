<?xml version="1.0"?>
<!-- No compression: the solver writes an ordinary BP5 file. -->
<adios-config>
  <io name="output">
    <engine type="BP5"/>
  </io>
</adios-config>
