<?xml version="1.0" encoding="UTF-8"?>
<!-- A process with this profile receives over UDP, and never through shared memory. Unlike a choice
     of transports, this also holds with ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST. -->
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="udp" is_default_profile="true">
    <rtps>
      <defaultUnicastLocatorList>
        <locator><udpv4/></locator>
      </defaultUnicastLocatorList>
    </rtps>
  </participant>
</profiles>
