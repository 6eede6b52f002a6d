<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="West"><coordinates><x>0.0</x><y>0.0</y></coordinates></node>
   <node id="Middle"><coordinates><x>10.0</x><y>0.0</y></coordinates></node>
   <node id="East"><coordinates><x>20.0</x><y>0.0</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1">
    <source>West</source><target>Middle</target>
    <preInstalledModule><capacity>2500.0</capacity><cost>0.0</cost></preInstalledModule>
   </link>
   <link id="L2">
    <source>Middle</source><target>East</target>
    <additionalModules><addModule><capacity>155.0</capacity><cost>1.0</cost></addModule></additionalModules>
   </link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>West</source><target>East</target><demandValue>12.0</demandValue></demand>
 </demands>
</network>
