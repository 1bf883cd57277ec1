<?xml version="1.0" encoding="UTF-8"?>
<!-- The profile of sim.launch.py's nodes: that of fastdds_udp.xml, with frequent announcements.

     A new process announces itself before it listens, and so can miss our only reply. It then
     learns of us at our next announcement, by default up to 3 s later. `ros2 param set` gives up
     after 1.5 s, and on Humble after 0.5 s. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="sim" is_default_profile="true">
    <rtps>
      <defaultUnicastLocatorList>
        <locator><udpv4/></locator>
      </defaultUnicastLocatorList>
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>100000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
