<!--
Loads ../plugin/tuckerstream_reader.py into ParaView 5.11.0 on Python 3.11, as Debian 12 and
conda-forge build it. That cannot load any Python plugin itself: its loader imports
inspect.getargspec, which Python 3.11 no longer has.

So this plugin is XML. It declares the same reader, and a script that imports its class:
- The Loader is an animation cue, since that runs a script without touching the user's variables.
- The Prelude is a compound proxy, since ParaView runs the parts of one before it makes the reader.
-->
<ServerManagerConfiguration>
  <ProxyGroup name="misc">
    <Proxy name="TuckerstreamLoader" class="vtkPythonAnimationCue">
      <StringVectorProperty name="Script" command="SetScript" number_of_elements="1" default_values="
        &#10;import inspect, pathlib, sys
        &#10;from paraview.modules.vtkRemotingCore import vtkPVPluginTracker
        &#10;if 'tuckerstream_reader' not in sys.modules:
        &#10;    vars(inspect).setdefault('getargspec', inspect.getfullargspec)
        &#10;    from paraview.detail.pythonalgorithm import load_plugin
        &#10;    plugins = vtkPVPluginTracker.GetInstance()
        &#10;    files = map(plugins.GetPluginFileName, range(plugins.GetNumberOfPlugins()))
        &#10;    this = next(f for f in files if f and f.endswith('tuckerstream_fallback.xml'))
        &#10;    load_plugin(str(pathlib.Path(this).resolve().parents[1] / 'plugin/tuckerstream_reader.py'))
        &#10;start_cue = tick = end_cue = lambda cue: None
        &#10;"/>
      <IntVectorProperty name="Enabled" command="SetEnabled" number_of_elements="1" default_values="1"/>
      <DoubleVectorProperty name="Tick" command="Tick" number_of_elements="3" default_values="0 0 0"/>
    </Proxy>
    <CompoundSourceProxy name="TuckerstreamPrelude" id="1">
      <Proxy compound_name="Loader" group="misc" type="TuckerstreamLoader" id="2" servers="1"/>
    </CompoundSourceProxy>
  </ProxyGroup>
  <ProxyGroup name="sources">
    <SourceProxy name="TuckerstreamReader" label="Tuckerstream Reader"
                 class="tuckerstream_reader.TuckerstreamReader" si_class="vtkSIPythonSourceProxy">
      <SubProxy>
        <Proxy name="Prelude" proxygroup="misc" proxyname="TuckerstreamPrelude"/>
      </SubProxy>
      <StringVectorProperty name="FileName" command="SetFileName" number_of_elements="1"
                            default_values="None" panel_visibility="never">
        <FileListDomain name="files"/>
        <Hints><UseDirectoryName/></Hints>
      </StringVectorProperty>
      <StringVectorProperty name="FieldsInfo" command="GetFields" number_of_elements_per_command="2"
                            information_only="1" si_class="vtkSIDataArraySelectionProperty"/>
      <StringVectorProperty name="Fields" command="GetFields" information_property="FieldsInfo"
                            number_of_elements_per_command="2" element_types="2 0" repeat_command="1"
                            si_class="vtkSIDataArraySelectionProperty">
        <ArraySelectionDomain name="array_list">
          <RequiredProperties><Property function="ArrayList" name="FieldsInfo"/></RequiredProperties>
        </ArraySelectionDomain>
      </StringVectorProperty>
      <IntVectorProperty name="Extent" command="SetExtent" number_of_elements="6"
                         default_values="0 -1 0 -1 0 -1"/>
      <IntVectorProperty name="Stride" command="SetStride" number_of_elements="1" default_values="1">
        <IntRangeDomain name="range" min="1"/>
      </IntVectorProperty>
      <IntVectorProperty name="Levels" command="SetLevels" number_of_elements="2" default_values="0 -1"/>
      <DoubleVectorProperty name="TimestepValues" information_only="1" si_class="vtkSITimeStepsProperty"/>
      <Hints>
        <ReaderFactory extensions="bp" file_description="tuckerstream archives" is_directory="1"/>
      </Hints>
    </SourceProxy>
  </ProxyGroup>
</ServerManagerConfiguration>
