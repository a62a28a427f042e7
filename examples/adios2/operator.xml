<?xml version="1.0"?>
<!-- The solver writes a BP5 file with compressed blocks. Writer and readers need
     ADIOS2_PLUGIN_PATH: see docs/in-transit.md. -->
<adios-config>
  <io name="output">
    <engine type="BP5">
      <!-- By default each step is padded to 4096 bytes, which small steps would notice. -->
      <parameter key="StripeSize" value="1"/>
    </engine>
    <variable name="U">
      <operation type="plugin">
        <parameter key="PluginName" value="tuckerstream"/>
        <parameter key="PluginLibrary" value="tuckerstream_operator"/>
        <parameter key="tolerance" value="1e-3"/>
      </operation>
    </variable>
    <variable name="V">
      <operation type="plugin">
        <parameter key="PluginName" value="tuckerstream"/>
        <parameter key="PluginLibrary" value="tuckerstream_operator"/>
        <parameter key="tolerance" value="1e-3"/>
      </operation>
    </variable>
  </io>
</adios-config>
